package routes

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// A servedSite is a site block that has an entrance.
type servedSite struct {
	server              *caddyhttp.Server
	hosts               []string
	protected, catchAll bool
}

// noteSites describes a server's sites. After the last server, it learns the origins of all.
func (s *Servers) noteSites(server *caddyhttp.Server) error {
	for i, route := range server.Routes {
		if entrance := entranceOf(route); entrance != nil && entrance.ForwardAuth == nil {
			hosts, protected := describeSite(stepsOf(server.Routes[i:i+1], server.NamedRoutes))
			s.served = append(s.served, servedSite{server, hosts, protected, len(route.MatcherSets) == 0})
		}
	}
	for _, other := range s.http.Servers {
		if slices.ContainsFunc(other.Routes, unprovisioned) {
			return nil
		}
	}
	var hosts []string
	for _, served := range s.served {
		hosts = append(hosts, served.hosts...)
	}
	err := s.Sites.AdoptFinalDots(hosts)
	for _, served := range s.served {
		err = errors.Join(err, s.learnSite(served))
	}
	return cmp.Or(err, s.CheckLoginSite())
}

// learnSite records the origins at which a site can be reached. It skips wildcards, since
// some name under one may point at someone else's server.
func (s *Servers) learnSite(served servedSite) (err error) {
	login, hosts := s.Sites.Login(), served.hosts
	if served.catchAll && login.Loopback() {
		hosts = append(hosts, "localhost", "127.0.0.1", "::1")
	}
	servesLogin := served.catchAll
	for _, host := range hosts {
		named, _ := site.NewOrigin("http", host)
		servesLogin = servesLogin || named.Hostname() == login.Hostname() || matchesWildcard(host, login.Hostname())
		if !strings.ContainsAny(host, "*{") {
			err = errors.Join(err, s.learnHost(served.server, host, served.protected && !served.catchAll))
		}
	}
	if servesLogin && login != "" {
		err = errors.Join(err, s.lookForLogin(served.server))
	}
	return err
}

// matchesWildcard follows Caddy, where a * stands for one label, at any place.
func matchesWildcard(pattern, hostname string) bool {
	return slices.EqualFunc(strings.Split(pattern, "."), strings.Split(hostname, "."), func(want, label string) bool {
		return want == "*" || strings.EqualFold(want, label)
	})
}

// describeSite returns the hosts that a site serves, named at any depth, and
// whether it protects anything. A host that it only redirects or turns away may
// be someone else's.
func describeSite(steps []step) (hosts []string, protected bool) {
	var conditions caddyhttp.MatcherSets
	for _, trail := range trails(steps) {
		here := trail[len(trail)-1]
		if rule := markerOf(here.handler).rule; rule != nil {
			protected = true
			conditions = append(conditions, rule.condition.matchers...)
		}
		switch here.handler.(type) {
		case *caddyhttp.StaticResponse:
			if !mayAnswer(here.step) {
				continue
			}
		case *caddyhttp.Subroute, *caddyhttp.Invoke, *caddyhttp.StaticError:
			continue
		}
		for _, p := range trail {
			conditions = append(conditions, p.route.MatcherSets...)
		}
	}
	return hostsOf(conditions), protected
}

func (s *Servers) learnHost(server *caddyhttp.Server, host string, listed bool) error {
	sites := s.Sites
	for _, listener := range server.Listen {
		address, err := caddy.ParseNetworkAddress(listener)
		if err != nil {
			return err
		}
		origin, err := s.originAt(server, host, address.StartPort)
		if err != nil {
			return err
		}
		origin = sites.Named(origin)
		declared := len(sites.DeclaredLike(origin)) > 0
		if declared && !origin.HTTPS() && !origin.Loopback() && !s.InsecureAllowHTTP {
			continue // the inner side of a load balancer
		}
		s.byOrigin[origin] = server
		if err := sites.Add(origin, listed); err != nil {
			return err
		}
		// Caddy's https_port stands for 443 on the outside.
		if origin.HTTPS() && !declared && origin.Port() == strconv.Itoa(s.http.HTTPSPort) {
			outside, _ := site.NewOrigin("https", host)
			if err := sites.Add(sites.Named(outside), false); err != nil {
				return err
			}
		}
	}
	return nil
}

// loginSearch is the search, through every server, for the site that serves the url.
type loginSearch struct {
	found bool

	// nearMisses have the url's host name, but another port or scheme.
	nearMisses []string
}

// lookForLogin is called for a server that has an entrance for the url's host name.
func (s *Servers) lookForLogin(server *caddyhttp.Server) error {
	login, search := s.Sites.Login(), &s.loginSearch
	for _, listener := range server.Listen {
		address, err := caddy.ParseNetworkAddress(listener)
		if err != nil {
			return err
		}
		for port := address.StartPort; port <= address.EndPort; port++ {
			served, err := s.originAt(server, login.Hostname(), port)
			if err != nil {
				return err
			}
			// With the option origins, or on a Unix socket, a proxy is in front of us, so the
			// port need not match.
			if s.HasOrigins || port == 0 || s.leadsTo(login, served) {
				search.found = true
			} else if port == address.StartPort {
				search.nearMisses = append(search.nearMisses, string(served))
			}
		}
	}
	return nil
}

// leadsTo reports whether requests for a public origin arrive at a served one: directly,
// through a load balancer that ends TLS, or through Caddy's http_port or https_port.
func (s *Servers) leadsTo(public, served site.Origin) bool {
	if public.HTTPS() && !served.HTTPS() {
		return !public.Loopback() || public.Host() != served.Host() // a load balancer ends TLS
	}
	// Caddy's http_port and https_port stand for 80 and 443 on the outside.
	scheme, inner := "http", s.http.HTTPPort
	if public.HTTPS() {
		scheme, inner = "https", s.http.HTTPSPort
	}
	mapped, _ := site.NewOrigin(scheme, net.JoinHostPort(public.Hostname(), strconv.Itoa(inner)))
	return served == public || served == mapped && public.Port() == ""
}

// originAt returns the origin of a host name on one of a server's ports, which is
// zero for a Unix socket.
func (s *Servers) originAt(server *caddyhttp.Server, host string, port uint) (site.Origin, error) {
	scheme, number := "http", ""
	if port != 0 {
		number = strconv.FormatUint(uint64(port), 10)
	}
	if len(server.TLSConnPolicies) > 0 && number != strconv.Itoa(cmp.Or(s.http.HTTPPort, caddyhttp.DefaultHTTPPort)) {
		scheme = "https"
	}
	return site.NewOrigin(scheme, net.JoinHostPort(host, number))
}

// CheckLoginSite returns an error unless a site serves the url, and start_url is valid.
// Call it only once every server has been provisioned.
func (s *Servers) CheckLoginSite() error {
	if login := s.Sites.Login(); login != "" && !s.loginSearch.found {
		if near := slices.Compact(slices.Sorted(slices.Values(s.loginSearch.nearMisses))); len(near) > 0 {
			return fmt.Errorf("no site serves the url %[1]s, only %[2]s; correct the url, or add a site block for it that holds "+
				"the directive gatehouse, or, if a port mapping leads from one to the other, add `origins %[1]s` to the gatehouse options",
				login, strings.Join(near, " and "))
		}
		return fmt.Errorf("no site serves the url %s; add a site block for it that holds the directive gatehouse", login)
	}
	if _, ok := s.Sites.ParseTarget("", s.StartURL); !ok && s.StartURL != "" {
		return fmt.Errorf("start_url: %q is not a path, nor a URL on a protected site", s.StartURL)
	}
	return nil
}
