package caddymodule

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// loginSearch is the search, through every server, for the site that serves the url.
type loginSearch struct {
	found bool

	// nearMisses have the url's host name, but another port or scheme.
	nearMisses []string
}

// lookForLogin is called for a server that has an entrance for the url's host name.
func (a *App) lookForLogin(server *caddyhttp.Server) error {
	login, search := a.config.Sites.Login(), &a.loginSearch
	for _, listener := range server.Listen {
		address, err := caddy.ParseNetworkAddress(listener)
		if err != nil {
			return err
		}
		for port := address.StartPort; port <= address.EndPort; port++ {
			served, err := a.originAt(server, login.Hostname(), port)
			if err != nil {
				return err
			}
			// Origins, like a socket with no port, say that something stands in front of us.
			if len(a.Origins) > 0 || port == 0 || a.leadsTo(login, served) {
				search.found = true
			} else if port == address.StartPort {
				search.nearMisses = append(search.nearMisses, string(served))
			}
		}
	}
	return nil
}

// leadsTo reports whether a public origin is one that is served, or is mapped to it
// in one of the two ways that need no word from the operator.
func (a *App) leadsTo(public, served site.Origin) bool {
	if public.HTTPS() && !served.HTTPS() {
		return !public.Loopback() || public.Host() != served.Host() // a load balancer ends TLS
	}
	// Caddy's http_port and https_port stand for 80 and 443 on the outside.
	scheme, inner := "http", a.http.HTTPPort
	if public.HTTPS() {
		scheme, inner = "https", a.http.HTTPSPort
	}
	mapped, _ := site.NewOrigin(scheme, net.JoinHostPort(public.Hostname(), strconv.Itoa(inner)))
	return served == public || served == mapped && public.Port() == ""
}

// originAt returns the origin of a host name on one of a server's ports, which is
// zero for a Unix socket.
func (a *App) originAt(server *caddyhttp.Server, host string, port uint) (site.Origin, error) {
	scheme, number := "http", ""
	if port != 0 {
		number = strconv.FormatUint(uint64(port), 10)
	}
	if len(server.TLSConnPolicies) > 0 && number != strconv.Itoa(cmp.Or(a.http.HTTPPort, caddyhttp.DefaultHTTPPort)) {
		scheme = "https"
	}
	return site.NewOrigin(scheme, net.JoinHostPort(host, number))
}

// checkLoginSite holds only once every server has been looked at.
func (a *App) checkLoginSite() error {
	if login := a.config.Sites.Login(); login != "" && !a.loginSearch.found {
		if near := slices.Compact(slices.Sorted(slices.Values(a.loginSearch.nearMisses))); len(near) > 0 {
			return fmt.Errorf("no site serves the url %[1]s, only %[2]s; correct the url, or add a site block for it that holds "+
				"the directive gatehouse, or, if a port mapping leads from one to the other, add `origins %[1]s` to the gatehouse options",
				login, strings.Join(near, " and "))
		}
		return fmt.Errorf("no site serves the url %s; add a site block for it that holds the directive gatehouse", login)
	}
	if _, ok := a.config.Sites.ParseTarget("", a.config.StartURL); !ok && a.config.StartURL != "" {
		return fmt.Errorf("start_url: %q is not a path, nor a URL on a protected site", a.config.StartURL)
	}
	return nil
}
