package caddymodule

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

	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// learnSites finds the origins at which a server's entrances can be reached.
// A wildcard yields none: some name under it may point at someone else's server.
func (a *App) learnSites(server *caddyhttp.Server) (err error) {
	httpPort := cmp.Or(a.http.HTTPPort, caddyhttp.DefaultHTTPPort)
	login := a.config.Sites.Login()
	for i, route := range server.Routes {
		if len(route.Handlers) == 0 {
			continue
		}
		if top, ok := route.Handlers[0].(*Entrance); !ok || top.forwardAuth != nil {
			continue
		}
		hosts, protected := describeSite(stepsOf(server.Routes[i:i+1], server.NamedRoutes))
		catchAll := len(route.MatcherSets) == 0
		if catchAll && login.Loopback() {
			hosts = append(hosts, "localhost", "127.0.0.1", "::1")
		}
		for _, host := range hosts {
			suffix, wild := strings.CutPrefix(host, "*")
			a.loginIsFound = a.loginIsFound || wild && strings.HasSuffix(login.Hostname(), suffix)
			if !strings.ContainsAny(host, "*{") {
				err = errors.Join(err, a.learnHost(server, httpPort, host, protected && !catchAll))
			}
		}
		a.loginIsFound = a.loginIsFound || catchAll
	}
	for _, other := range a.http.Servers {
		if slices.ContainsFunc(other.Routes, unprovisioned) {
			return err
		}
	}
	return cmp.Or(err, a.checkLoginSite())
}

// checkLoginSite holds only once every server has been looked at.
func (a *App) checkLoginSite() error {
	if login := a.config.Sites.Login(); login != "" && !a.loginIsFound {
		return fmt.Errorf("no site serves the url %s; add a site block for it that holds the directive gatehouse", login)
	}
	if _, ok := a.config.Sites.ParseTarget("", a.config.StartURL); !ok && a.config.StartURL != "" {
		return fmt.Errorf("start_url: %q is not a path, nor a URL on a protected site", a.config.StartURL)
	}
	return nil
}

// describeSite returns the hosts that a site serves, named at any depth, and
// whether it protects anything. A host that it only redirects or turns away may
// be someone else's.
func describeSite(steps []step) (hosts []string, protected bool) {
	var conditions caddyhttp.MatcherSets
	for _, trail := range trails(steps) {
		here := trail[len(trail)-1]
		switch handler := here.handler.(type) {
		case *Protect:
			protected = true
			conditions = append(conditions, handler.matchers...)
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
	replacer := caddy.NewReplacer()
	for _, matcher := range matchersOf[caddyhttp.MatchHost](conditions) {
		for _, host := range *matcher {
			hosts = append(hosts, replacer.ReplaceKnown(host, ""))
		}
	}
	slices.Sort(hosts)
	return slices.Compact(hosts), protected
}

func (a *App) learnHost(server *caddyhttp.Server, httpPort int, host string, listed bool) error {
	sites := a.config.Sites
	for _, listener := range server.Listen {
		address, err := caddy.ParseNetworkAddress(listener)
		if err != nil {
			return err
		}
		scheme, port := "http", ""
		if len(server.TLSConnPolicies) > 0 && address.StartPort != uint(httpPort) {
			scheme = "https"
		}
		if address.StartPort != 0 {
			port = strconv.FormatUint(uint64(address.StartPort), 10)
		}
		origin, err := site.NewOrigin(scheme, net.JoinHostPort(host, port))
		if err != nil {
			return err
		}
		declared := sites.Declares(origin.Hostname())
		a.loginIsFound = a.loginIsFound || origin.Hostname() == sites.Login().Hostname()
		if declared && !origin.HTTPS() && !origin.Loopback() && !a.InsecureAllowHTTP {
			continue // the inner side of a load balancer
		}
		a.servers[origin] = server
		if err := sites.Add(origin, listed); err != nil {
			return err
		}
	}
	return nil
}

func (a *App) provisionSites() (err error) {
	if a.config.Name, err = expand("display_name", a.DisplayName); err != nil {
		return err
	}
	if a.config.StartURL, err = expand("start_url", a.StartURL); err != nil {
		return err
	}
	var login site.Origin
	if a.URL != "" {
		if login, err = expandOrigin("url", a.URL); err != nil {
			return err
		}
	}
	declared := make([]site.Origin, len(a.Origins))
	for i, text := range a.Origins {
		if declared[i], err = expandOrigin("origins", text); err != nil {
			return err
		}
	}
	a.config.Sites, err = site.NewSites(login, declared, a.InsecureAllowHTTP)
	return err
}

func expandOrigin(option, text string) (site.Origin, error) {
	text, err := expand(option, text)
	if err != nil {
		return "", err
	}
	origin, err := site.ParseOrigin(text)
	if err != nil {
		return "", fmt.Errorf("%s: %w", option, err)
	}
	return origin, nil
}
