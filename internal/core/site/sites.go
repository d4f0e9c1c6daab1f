package site

import (
	"fmt"
	"maps"
	"slices"
)

// Sites are the origins in the configuration. Only the connection and the Host
// header choose among them; no forwarded header has a say.
//
// Sites is filled in while the configuration loads, and only read afterwards.
type Sites struct {
	login     Origin
	allowHTTP bool

	// declared are the origins that the operator wrote out. An encrypted one
	// holds for a plain connection too, as behind a load balancer.
	declared map[Origin]bool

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
		declared: map[Origin]bool{}, known: map[Origin]bool{}, usual: map[hostHeader]Origin{},
	}
	if login != "" {
		declared = append(slices.Clone(declared), login)
	}
	for _, origin := range declared {
		s.declared[origin] = true
	}
	for _, origin := range declared {
		if err := s.Add(origin, origin != login); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Add makes known an origin at which the server listens.
func (s *Sites) Add(served Origin, listed bool) error {
	origin, err := s.Resolve(served.Host(), served.HTTPS())
	if err != nil {
		return err
	}
	s.known[origin] = s.known[origin] || listed
	s.usual[hostHeader{served.Host(), served.HTTPS()}] = origin
	return nil
}

// Declares reports whether the operator declared an origin with this host name.
func (s *Sites) Declares(hostname string) bool {
	for origin := range s.declared {
		if origin.Hostname() == hostname {
			return true
		}
	}
	return false
}

// Resolve returns the origin of a request.
func (s *Sites) Resolve(host string, tls bool) (Origin, error) {
	if origin, ok := s.usual[hostHeader{host, tls}]; ok {
		return origin, nil
	}
	secure, err := NewOrigin("https", host)
	if err != nil || tls || s.declared[secure] {
		return secure, err
	}
	plain, err := NewOrigin("http", host)
	if err == nil && !s.allowHTTP && !plain.Loopback() {
		return "", &PlainHTTPError{plain}
	}
	return plain, err
}

// PlainHTTPError refuses a site whose passwords and cookies would travel in clear.
type PlainHTTPError struct{ origin Origin }

func (e *PlainHTTPError) Error() string {
	return fmt.Sprintf("%s would send passwords and cookies unencrypted; serve it over HTTPS, "+
		"or, if a load balancer does that for it, add `origins https://%s` to the gatehouse options "+
		"(`insecure_allow_http` accepts the risk)", e.origin, e.origin.Hostname())
}

// Login returns the one site that serves the login pages, or "" if each serves
// its own.
func (s *Sites) Login() Origin { return s.login }

// Knows reports whether an origin is in the configuration.
func (s *Sites) Knows(origin Origin) bool {
	_, ok := s.known[origin]
	return ok
}

// Applications returns the protected origins, sorted.
func (s *Sites) Applications() []Origin {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.known)), func(o Origin) bool { return !s.known[o] })
}

// IsApplication reports whether an origin is among the [Sites.Applications].
func (s *Sites) IsApplication(origin Origin) bool { return s.known[origin] }

// Entrance returns an origin that serves the login pages, or "" if none is known.
func (s *Sites) Entrance() Origin {
	if applications := s.Applications(); s.login == "" && len(applications) > 0 {
		return applications[0]
	}
	return s.login
}
