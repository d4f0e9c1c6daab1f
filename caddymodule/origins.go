package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// learnSites finds the origins at which a server's entrances can be reached.
// A wildcard yields none: some name under it may point at someone else's server.
func (a *App) learnSites(server *caddyhttp.Server) (err error) {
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
		servesLogin := catchAll
		for _, host := range hosts {
			suffix, wild := strings.CutPrefix(host, "*")
			named, _ := site.NewOrigin("http", host)
			servesLogin = servesLogin || named.Hostname() == login.Hostname() || wild && strings.HasSuffix(login.Hostname(), suffix)
			if !strings.ContainsAny(host, "*{") {
				err = errors.Join(err, a.learnHost(server, host, protected && !catchAll))
			}
		}
		if servesLogin && login != "" {
			err = errors.Join(err, a.lookForLogin(server))
		}
	}
	for _, other := range a.http.Servers {
		if slices.ContainsFunc(other.Routes, unprovisioned) {
			return err
		}
	}
	return cmp.Or(err, a.checkLoginSite())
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
			conditions = append(conditions, handler.condition.matchers...)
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

func (a *App) learnHost(server *caddyhttp.Server, host string, listed bool) error {
	sites := a.config.Sites
	for _, listener := range server.Listen {
		address, err := caddy.ParseNetworkAddress(listener)
		if err != nil {
			return err
		}
		origin, err := a.originAt(server, host, address.StartPort)
		if err != nil {
			return err
		}
		declared := sites.Declares(origin.Hostname())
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
	if a.config.Name, err = placeholder.Expand("display_name", a.DisplayName); err != nil {
		return err
	}
	if a.config.StartURL, err = placeholder.Expand("start_url", a.StartURL); err != nil {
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
	text, err := placeholder.Expand(option, text)
	if err != nil {
		return "", err
	}
	origin, err := site.ParseOrigin(text)
	if err != nil {
		return "", fmt.Errorf("%s: %w", option, err)
	}
	return origin, nil
}
