package caddymodule

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/routes"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

const (
	forwardAuthName = "gatehouse_forward_auth"

	// These paths are outside the prefix that the proxy passes on, so no client can call
	// them and read the headers of the response.
	forwardAuthPath = "/forward-auth"
	statusOnlyPath  = forwardAuthPath + "/status"

	// envoyPrefix is followed by the client's own path, which must not be able to spell one
	// of the paths above.
	envoyPrefix = forwardAuthPath + "/envoy"
)

func init() {
	caddy.RegisterModule(new(ForwardAuth))
	httpcaddyfile.RegisterDirective(forwardAuthName, parseForwardAuth)
	httpcaddyfile.RegisterDirectiveOrder(forwardAuthName, httpcaddyfile.After, "file_server")
}

// ForwardAuth makes its site decide requests for another proxy. Each forward-auth request
// is turned back into the client's request before the site's handlers run, so [Protect]
// and its matchers work as they do anywhere. This handler sends the approval.
type ForwardAuth struct {
	// The addresses or ranges of the proxies. Nobody else is answered.
	Proxies []string `json:"proxies"`

	marker  `json:"-"`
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
	f.marker = routes.MarkForwardAuth()
	return app.servers.AddEntrance(ctx)
}

// unwrap turns a proxy's request into the client's. Its error is sent to the proxy.
func (f *ForwardAuth) unwrap(r *http.Request, req *site.Request) error {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	if !slices.ContainsFunc(f.proxies, func(p netip.Prefix) bool { return p.Contains(peer.Addr().Unmap()) }) {
		return errors.New("this address is not one of the proxies")
	}
	host, method, target := r.Header["X-Forwarded-Host"], r.Header["X-Forwarded-Method"], r.Header["X-Forwarded-Uri"]
	// Another proxy passes on any path that dot segments lead into our prefix. The answer to a
	// question holds the application's cookies, so such a path must not count as one.
	req.FromEnvoy = strings.HasPrefix(r.RequestURI, envoyPrefix+"/") && strings.HasPrefix(path.Clean(r.URL.Path)+"/", envoyPrefix+"/")
	if req.FromEnvoy {
		// Envoy sends the request itself, so those headers could only be the client's.
		host, method, target = []string{r.Host}, []string{r.Method}, []string{r.RequestURI[len(envoyPrefix):]}
	}
	address, ok := clientAddress(r)
	if !ok || len(host) != 1 {
		return errors.New("the proxy must set X-Forwarded-For and X-Forwarded-Host")
	}
	r.Host, r.RemoteAddr = host[0], netip.AddrPortFrom(address, 0).String()
	caddyhttp.SetVar(r.Context(), caddyhttp.ClientIPVarKey, address.String())
	req.Address, req.Forwarded = address, true

	switch {
	case strings.HasPrefix(r.URL.Path, portal.Prefix):
		return nil
	case r.URL.Path != forwardAuthPath && r.URL.Path != statusOnlyPath && !req.FromEnvoy:
		return fmt.Errorf("ask at %s, or give Envoy the path_prefix %s, and pass on only the paths under %s", forwardAuthPath, envoyPrefix, portal.Prefix)
	}
	if len(method) != 1 || !httpguts.ValidHeaderFieldName(method[0]) || len(target) != 1 || !strings.HasPrefix(target[0], "/") {
		return errors.New("the proxy must set X-Forwarded-Method and X-Forwarded-Uri")
	}
	asked, err := url.ParseRequestURI(target[0])
	if err != nil {
		return errors.New("X-Forwarded-Uri is malformed")
	}
	if strings.HasPrefix(asked.Path, portal.Prefix) {
		// Otherwise the login page would itself need a login.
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

// maxHops bounds the work for a client that is itself among the trusted proxies.
const maxHops = 16

// clientAddress returns the last address in X-Forwarded-For that is not among the server's
// trusted_proxies. The client may have made up any before it.
func clientAddress(r *http.Request) (client netip.Addr, ok bool) {
	hops := strings.Split(strings.Join(r.Header["X-Forwarded-For"], ","), ",")
	for _, hop := range slices.Backward(hops[max(0, len(hops)-maxHops):]) {
		if client.IsValid() && !isTrustedProxy(r, client) {
			break
		}
		hop = strings.TrimSpace(hop)
		if host, _, err := net.SplitHostPort(hop); err == nil {
			hop = host // some balancers add the port
		}
		address, err := netip.ParseAddr(hop)
		if err != nil {
			break
		}
		client = address.Unmap() // as a proxy that listens on both families writes IPv4
	}
	return client, client.IsValid()
}

// isTrustedProxy has Caddy judge a request from an address, since it does not export the ranges.
func isTrustedProxy(r *http.Request, address netip.Addr) bool {
	server, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	probe := &http.Request{URL: new(url.URL), RemoteAddr: netip.AddrPortFrom(address, 0).String()}
	probe = caddyhttp.PrepareRequest(probe.WithContext(r.Context()), caddy.NewReplacer(), nil, server)
	trusted, _ := caddyhttp.GetVar(probe.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}

// setOrigin makes matchers see the origin whose cookies apply to a forwarded request,
// however the proxy spelled the host and whether or not it used TLS.
func setOrigin(origin site.Origin, r *http.Request) {
	r.Host = origin.Host()
	if origin.HTTPS() && r.TLS == nil {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, ServerName: origin.Hostname()}
	}
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler]. The answer holds the headers
// that the application should get.
func (*ForwardAuth) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	state, ok := routes.StateOf(r)
	if !ok || !state.Request.ForwardAuth || !state.Decision.Outcome.Passes() {
		messages.Error(w, r, messages.New("refusal.no_rule"), http.StatusForbidden)
		return nil
	}
	state.Approved = true
	if cookies := r.Header["Cookie"]; len(cookies) > 0 {
		w.Header().Set("Cookie", strings.Join(cookies, "; "))
	}
	if credentials := r.Header.Get("Authorization"); credentials != "" {
		w.Header().Set("Authorization", credentials)
	}
	if identity := state.Decision.Identity; identity != nil {
		identity.SetHeaders(w.Header())
	}
	if state.Request.FromEnvoy {
		// Envoy leaves the client's own header in place unless it is told to remove it.
		absent := slices.DeleteFunc(append(state.IdentityHeaders(), "Cookie", "Authorization"), func(name string) bool { return w.Header()[name] != nil })
		w.Header().Set("X-Envoy-Auth-Headers-To-Remove", strings.ToLower(strings.Join(absent, ",")))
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

// forwardAuthWriter writes the response to a forward-auth request. A proxy takes any 2xx
// for approval, and Caddy answers 200 to a request that no handler took, so this turns
// every 2xx into 403 unless [ForwardAuth] has approved.
type forwardAuthWriter struct {
	http.ResponseWriter
	state   *routes.State
	written bool
}

// serveForwardAuth runs the rest of a site for a forward-auth request.
func (e *Entrance) serveForwardAuth(w http.ResponseWriter, r *http.Request, state *routes.State, next caddyhttp.Handler) {
	answer := &forwardAuthWriter{ResponseWriter: w, state: state}
	// The error is not passed on, since an error route might answer 200.
	if err := next.ServeHTTP(answer, r); err != nil {
		e.app.logger.Warn("refused a forward-auth request", "error", err.Error())
	}
	if !answer.written {
		http.Error(answer, "Gatehouse: the request did not reach "+forwardAuthName+".", http.StatusForbidden)
	}
	// The access log reads these headers afterwards, and an assertion is a credential.
	// HTTP/3 reads them late too, so they must have been sent before they go.
	if identity := state.Decision.Identity; identity != nil && state.Approved {
		if err := http.NewResponseController(w).Flush(); err == nil {
			identity.RemoveHeaders(w.Header())
		}
	}
}

func (w *forwardAuthWriter) WriteHeader(status int) {
	if w.written {
		return
	}
	w.written = true
	if status < http.StatusMultipleChoices && !w.state.Approved {
		status = http.StatusForbidden
	}
	header := w.Header()
	// Traefik would resolve a path against our address, not the one that the client asked
	// for.
	if location := header.Get("Location"); strings.HasPrefix(location, "/") {
		header.Set("Location", string(w.state.Request.Origin)+location)
	}
	// Before 1.23, nginx passes on only the first of these.
	if challenges := header.Values("WWW-Authenticate"); len(challenges) > 1 && w.state.Request.StatusOnly {
		header.Set("WWW-Authenticate", strings.Join(challenges, ", "))
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *forwardAuthWriter) Write(body []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	return w.ResponseWriter.Write(body)
}
