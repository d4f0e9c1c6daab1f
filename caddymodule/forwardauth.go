package caddymodule

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

const (
	forwardAuthName = "gatehouse_forward_auth"

	// These lie outside the prefix that the proxy passes on, so no visitor can ask
	// a question and read the answer's headers.
	questionPath   = "/forward-auth"
	statusOnlyPath = questionPath + "/status"
)

func init() {
	caddy.RegisterModule(new(ForwardAuth))
	httpcaddyfile.RegisterDirective(forwardAuthName, parseForwardAuth)
	httpcaddyfile.RegisterDirectiveOrder(forwardAuthName, httpcaddyfile.After, "file_server")
}

// ForwardAuth makes its site answer for another proxy. Each question is turned
// back into the visitor's request before the site's handlers run, so [Protect]
// and its matchers work as they do anywhere. This handler gives the answer.
type ForwardAuth struct {
	// The addresses or ranges of the proxies. Nobody else is answered.
	Proxies []string `json:"proxies"`

	proxies []netip.Prefix
}

// CaddyModule implements [caddy.Module].
func (*ForwardAuth) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + forwardAuthName, New: func() caddy.Module { return new(ForwardAuth) }}
}

// parseForwardAuth reads:
//
//	gatehouse_forward_auth <address or range>...
func parseForwardAuth(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	if err := beginDirective(h); err != nil {
		return nil, err
	}
	f := new(ForwardAuth)
	err := syntax.List(&f.Proxies, syntax.UnlessPlaceholder(func(text string) error {
		_, err := parseNetwork(text)
		return err
	}))(h.Dispenser)
	if err == nil && h.NextBlock(0) {
		err = h.Errf("%s takes the addresses of the proxies, and no block", forwardAuthName)
	}
	return h.NewRoute(nil, f), err
}

func parseNetwork(text string) (netip.Prefix, error) {
	prefix, err := caddyhttp.CIDRExpressionToPrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not an address or a range; write one such as 127.0.0.1 or 10.0.0.0/24", text)
	}
	return prefix, nil
}

// Provision implements [caddy.Provisioner].
func (f *ForwardAuth) Provision(ctx caddy.Context) error {
	app, err := appOf(ctx)
	if err != nil {
		return err
	}
	proxies, err := placeholder.ExpandAll("proxies", f.Proxies)
	if err != nil {
		return err
	}
	for _, text := range proxies {
		prefix, err := parseNetwork(text)
		if err != nil {
			return fmt.Errorf("proxies: %w", err)
		}
		f.proxies = append(f.proxies, prefix)
	}
	if len(f.proxies) == 0 || len(app.Origins) == 0 {
		return errors.New("forward auth needs the addresses of the proxies, and their sites as `origins` in the gatehouse options")
	}
	return app.addEntrance(ctx)
}

// place has the site's entrance turn questions into requests.
func (f *ForwardAuth) place(trail []position) error {
	top := topEntrance(trail)
	if top == nil || top.forwardAuth != nil || slices.ContainsFunc(withinSite(trail), func(p position) bool { return slices.ContainsFunc(p.before, mayAnswer) }) {
		return fmt.Errorf("%s must be the only handler that answers in its site; write it once, outside any block, with protect beside it", forwardAuthName)
	}
	top.forwardAuth = f
	return nil
}

// unwrap turns a proxy's request into the visitor's. It returns an error to send
// to the proxy.
func (f *ForwardAuth) unwrap(r *http.Request, req *site.Request) error {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	if !slices.ContainsFunc(f.proxies, func(p netip.Prefix) bool { return p.Contains(peer.Addr().Unmap()) }) {
		return errors.New("this address is not one of the proxies")
	}
	// The last one is what the proxy saw. Any before it may be the visitor's invention.
	forwardedFor := strings.Join(r.Header["X-Forwarded-For"], ",")
	address, err := netip.ParseAddr(strings.TrimSpace(forwardedFor[strings.LastIndexByte(forwardedFor, ',')+1:]))
	if err != nil || len(r.Header["X-Forwarded-Host"]) != 1 {
		return errors.New("the proxy must set X-Forwarded-For and X-Forwarded-Host")
	}
	address = address.Unmap() // as a proxy that listens on both families writes IPv4
	r.Host, r.RemoteAddr = r.Header.Get("X-Forwarded-Host"), netip.AddrPortFrom(address, 0).String()
	caddyhttp.SetVar(r.Context(), caddyhttp.ClientIPVarKey, address.String())
	req.Address, req.Forwarded = address, true

	switch path := r.URL.Path; {
	case strings.HasPrefix(path, portal.Prefix):
		return nil
	case path != questionPath && path != statusOnlyPath:
		return fmt.Errorf("ask at %s, and pass on only the paths under %s", questionPath, portal.Prefix)
	}
	method, target := r.Header["X-Forwarded-Method"], r.Header["X-Forwarded-Uri"]
	if len(method) != 1 || !httpguts.ValidHeaderFieldName(method[0]) || len(target) != 1 || !strings.HasPrefix(target[0], "/") {
		return errors.New("the proxy must set X-Forwarded-Method and X-Forwarded-Uri")
	}
	asked, err := url.ParseRequestURI(target[0])
	if err != nil {
		return errors.New("X-Forwarded-Uri is malformed")
	}
	if strings.HasPrefix(asked.Path, portal.Prefix) {
		// The login would lead round in a circle.
		return fmt.Errorf("the proxy must pass on the paths under %s, and not ask about them", portal.Prefix)
	}
	req.ForwardAuth, req.StatusOnly = true, r.URL.Path == statusOnlyPath
	req.Method, req.URL, req.URI = method[0], asked, target[0]
	r.Method, *r.URL, r.RequestURI = method[0], *asked, target[0]
	original := http.Request{Method: r.Method, URL: asked, RequestURI: r.RequestURI, RemoteAddr: r.RemoteAddr}
	// In place, because Caddy's placeholders hold on to this very request.
	*r = *r.WithContext(context.WithValue(r.Context(), caddyhttp.OriginalRequestCtxKey, original))
	return nil
}

// asSentTo has matchers see the origin whose cookies a forwarded request is judged by,
// however the proxy spelled its host, and whichever way it reached us.
func asSentTo(origin site.Origin, r *http.Request) {
	r.Host = origin.Host()
	if origin.HTTPS() && r.TLS == nil {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, ServerName: origin.Hostname()}
	}
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler]. The answer holds the headers
// that the application should get.
func (*ForwardAuth) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	entered, ok := entryOf(r)
	if !ok || !entered.request.ForwardAuth || !entered.decision.Outcome.Passes() {
		messages.Error(w, r, messages.New("refusal.no_rule"), http.StatusForbidden)
		return nil
	}
	entered.approved = true
	if cookies := r.Header["Cookie"]; len(cookies) > 0 {
		w.Header().Set("Cookie", strings.Join(cookies, "; "))
	}
	if credentials := r.Header.Get("Authorization"); credentials != "" {
		w.Header().Set("Authorization", credentials)
	}
	if identity := entered.decision.Identity; identity != nil {
		identity.SetHeaders(w.Header())
	}
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Length", "0") // a proxy reads no body, so a chunked one would cost it the connection
	w.WriteHeader(http.StatusOK)
	return nil
}

var (
	_ caddy.Provisioner           = (*ForwardAuth)(nil)
	_ caddyhttp.MiddlewareHandler = (*ForwardAuth)(nil)
)
