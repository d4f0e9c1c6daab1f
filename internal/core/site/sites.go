package site

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
)

// Sites are the origins in the configuration. Only the connection and the Host
// header choose among them; no forwarded header has a say.
//
// Sites is filled in while the configuration loads, and only read afterwards.
type Sites struct {
	login     Origin
	allowHTTP bool

	// declared are the origins that the operator wrote out, some perhaps with a wildcard.
	// An encrypted one holds for a plain connection too, as behind a load balancer.
	declared map[Origin]bool

	// dottedOnly are the applications' host names that Caddy serves only with a final dot.
	dottedOnly map[string]bool

	// byName has the declared origins by their host names.
	byName map[string][]Origin

	// known are the origins that a login may lead to, and whether each is an
	// application worth listing.
	known map[Origin]bool

	// usual saves parsing the Host headers that nearly every request has.
	usual map[hostHeader]Origin
}

type hostHeader struct {
	host string
	tls  bool
}

// NewSites starts with the login site, which may be empty, and the origins that
// the operator declared.
func NewSites(login Origin, declared []Origin, allowHTTP bool) (*Sites, error) {
	s := &Sites{
		login: login, allowHTTP: allowHTTP,
		declared: map[Origin]bool{}, byName: map[string][]Origin{}, known: map[Origin]bool{}, usual: map[hostHeader]Origin{},
	}
	if login != "" {
		declared = append(slices.Clone(declared), login)
	}
	for _, origin := range declared {
		s.declared[origin] = true
	}
	for _, origin := range slices.Sorted(maps.Keys(s.declared)) {
		s.byName[origin.Hostname()] = append(s.byName[origin.Hostname()], origin)
		if err := s.Add(origin, origin != login); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// AdoptFinalDots settles which host names end in a dot, given those that Caddy serves. It
// forgets the origins that [Sites.Add] was given.
//
// An application's name has the dot only beside a site without it. Its sessions, tokens and
// hooks go by that name, and the first release never had the dot there. The login site keeps
// the spelling that Caddy serves, since passkeys and OAuth clients must agree with the browser.
func (s *Sites) AdoptFinalDots(servedHosts []string) error {
	served := func(name string) bool { return slices.Contains(servedHosts, name) }
	dottedOnly := map[string]bool{}
	for _, host := range servedHosts {
		if name, dotted := strings.CutSuffix(host, "."); dotted && !served(name) {
			dottedOnly[name] = true
		}
	}
	loginName := s.login.WithoutFinalDot().Hostname()
	dottedLogin := dottedOnly[loginName]
	delete(dottedOnly, loginName)
	respell := func(origin Origin) Origin {
		plain := origin.WithoutFinalDot()
		switch name := plain.Hostname(); {
		case name == loginName && dottedLogin:
			return plain.withFinalDot()
		case served(name) && served(name+"."):
			return origin
		}
		return plain
	}
	var declared []Origin
	for origin := range s.declared {
		declared = append(declared, respell(origin))
	}
	respelled, err := NewSites(respell(s.login), declared, s.allowHTTP)
	if err == nil {
		*s = *respelled
		s.dottedOnly = dottedOnly
	}
	return err
}

// Named returns the origin by which we know one that Caddy serves.
func (s *Sites) Named(served Origin) Origin {
	if plain := served.WithoutFinalDot(); s.dottedOnly[plain.Hostname()] {
		return plain
	}
	return served
}

// Served undoes [Sites.Named], for a link.
func (s *Sites) Served(origin Origin) Origin {
	if s.dottedOnly[origin.Hostname()] {
		return origin.withFinalDot()
	}
	return origin
}

// Add makes known an origin at which the server listens.
func (s *Sites) Add(served Origin, listed bool) error {
	origin := s.outerOrigin(served)
	if err := s.checkEncrypted(origin); err != nil {
		return err
	}
	s.known[origin] = s.known[origin] || listed
	if !served.isWildcard() {
		s.usual[hostHeader{served.Host(), served.HTTPS()}] = origin
	}
	return nil
}

// DeclaredLike returns the declared origins that have an origin's host name, or else a
// wildcard for it.
func (s *Sites) DeclaredLike(origin Origin) []Origin {
	if named := s.byName[origin.Hostname()]; len(named) > 0 {
		return named
	}
	label, _, _ := strings.Cut(origin.Hostname(), ".")
	var matching []Origin
	for _, wildcard := range s.byName[origin.wildcard().Hostname()] {
		matching = append(matching, Origin(strings.Replace(string(wildcard), "*", label, 1)))
	}
	return matching
}

// Resolve returns the origin of a request.
func (s *Sites) Resolve(host string, tls bool) (Origin, error) {
	if origin, ok := s.usual[hostHeader{host, tls}]; ok {
		return origin, nil
	}
	scheme := "http"
	if tls {
		scheme = "https"
	}
	sent, err := NewOrigin(scheme, host)
	if err != nil {
		return "", err
	}
	origin := s.outerOrigin(sent)
	if !s.Knows(origin) {
		origin = s.outerOrigin(sent.WithoutFinalDot())
	}
	// Proxies often drop the port from Host, as nginx's $host does.
	if _, _, noPort := net.SplitHostPort(host); noPort != nil && !s.Knows(origin) {
		if declared := s.DeclaredLike(origin); len(declared) == 1 && (declared[0].HTTPS() || !tls) {
			return declared[0], nil
		}
	}
	if err := s.checkEncrypted(origin); err != nil {
		return "", err
	}
	return origin, nil
}

// spelling drops the final dot of an origin, unless the configuration has it with one.
func (s *Sites) spelling(origin Origin) Origin {
	if s.Knows(origin) {
		return origin
	}
	return origin.WithoutFinalDot()
}

// outerOrigin returns the HTTPS form of an origin if that is declared, and else the origin.
func (s *Sites) outerOrigin(inner Origin) Origin {
	if secure := Origin("https://" + strings.TrimSuffix(inner.Host(), ":443")); s.declares(secure) {
		return secure
	}
	return inner
}

func (s *Sites) declares(origin Origin) bool {
	return s.declared[origin] || s.declared[origin.wildcard()]
}

func (s *Sites) checkEncrypted(origin Origin) error {
	if origin.HTTPS() || s.allowHTTP || origin.Loopback() {
		return nil
	}
	return &PlainHTTPError{origin, slices.DeleteFunc(slices.Clone(s.DeclaredLike(origin)), func(o Origin) bool { return !o.HTTPS() })}
}

// PlainHTTPError refuses a site whose passwords and cookies would travel in clear.
type PlainHTTPError struct {
	origin Origin

	// declared are the encrypted origins of the same host name.
	declared []Origin
}

func (e *PlainHTTPError) Error() string {
	if len(e.declared) > 0 {
		var origins []string
		for _, origin := range e.declared {
			origins = append(origins, string(origin))
		}
		return fmt.Sprintf("the Host %s does not have the port of %s, so it counts as an unencrypted site; "+
			"a load balancer must pass Host on as the browser sent it, as nginx does with `proxy_set_header Host $http_host`",
			e.origin.Host(), strings.Join(origins, " or "))
	}
	return fmt.Sprintf("%s would send passwords and cookies unencrypted; serve it over HTTPS, "+
		"or, if a load balancer does that for it, add `origins https://%s` to the gatehouse options, with the port that browsers use "+
		"(`insecure_allow_http` accepts the risk)", e.origin, strings.TrimSuffix(e.origin.Host(), ":"+e.origin.Port()))
}

// Login returns the one site that serves the login pages, or "" if each serves
// its own.
func (s *Sites) Login() Origin { return s.login }

// Knows reports whether an origin is in the configuration.
func (s *Sites) Knows(origin Origin) bool {
	_, ok := s.known[origin]
	return ok || s.declared[origin.wildcard()]
}

// Applications returns the protected origins that have no wildcard, sorted.
func (s *Sites) Applications() []Origin {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.known)), func(o Origin) bool { return !s.known[o] || o.isWildcard() })
}

// IsApplication reports whether an origin is among the [Sites.Applications], or under a
// declared wildcard and not otherwise known.
func (s *Sites) IsApplication(origin Origin) bool {
	if listed, ok := s.known[origin]; ok {
		return listed
	}
	return s.known[origin.wildcard()]
}

// Entrance returns an origin that serves the login pages, or "" if none is known.
func (s *Sites) Entrance() Origin {
	if applications := s.Applications(); s.login == "" && len(applications) > 0 {
		return applications[0]
	}
	return s.login
}
