package caddymodule

import (
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

func FuzzAQuestionIsReadOnlyFromAProxyAndAsItWasPut(f *testing.F) {
	for _, seed := range [][4]string{
		{"10.0.0.1:1", "192.0.2.1", "GET", "/a?b"}, {"[::ffff:10.0.0.1]:1", "10.0.0.9, 2001:db8::1", "PROPFIND", "//a/%2e%2e"},
		{"192.0.2.1:1", "10.0.0.1", "GET", "/"}, {"@", "10.0.0.1", "GET", "/"}, {"10.0.0.1:1", "192.0.2.1,", "GET", "/"},
		{"10.0.0.1:1", "192.0.2.1", "GET /", "/"}, {"10.0.0.1:1", "192.0.2.1", "GET", "https://other.example/"},
		{"10.0.0.1:1", "192.0.2.1", "GET", "/%2egatehouse/login"}, {"10.0.0.1:1", "192.0.2.1", "GET", "/%zz"}, {"10.0.0.1:1", "", "", ""},
		{"10.0.0.1:1", "192.0.2.1, [2001:db8::1]:4711", "GET", "/"},
	} {
		f.Add(seed[0], seed[1], seed[2], seed[3])
	}
	proxies := netip.MustParsePrefix("10.0.0.0/24")
	f.Fuzz(func(t *testing.T, peer, forwardedFor, method, uri string) {
		r := caddyhttp.PrepareRequest(httptest.NewRequest(http.MethodGet, forwardAuthPath, nil), caddy.NewReplacer(), nil, nil)
		r.RemoteAddr = peer
		r.Header = http.Header{"X-Forwarded-For": {forwardedFor}, "X-Forwarded-Host": {"wiki.example"}, "X-Forwarded-Method": {method}, "X-Forwarded-Uri": {uri}}
		var req site.Request
		if (&ForwardAuth{proxies: []netip.Prefix{proxies}}).unwrap(r, &req) != nil {
			return
		}
		last := strings.TrimSpace(forwardedFor[strings.LastIndexByte(forwardedFor, ',')+1:])
		if host, _, err := net.SplitHostPort(last); err == nil {
			last = host
		}
		if !proxies.Contains(netip.MustParseAddrPort(peer).Addr().Unmap()) || req.Address != netip.MustParseAddr(last).Unmap() {
			t.Errorf("%s was believed that %q means %s", peer, forwardedFor, req.Address)
		}
		if !req.ForwardAuth || r.Method != method || r.URL.Host != "" || !strings.HasPrefix(r.URL.Path, "/") || strings.HasPrefix(r.URL.Path, "/.gatehouse/") {
			t.Errorf("%q %q became %s %#v", method, uri, r.Method, r.URL)
		}
	})
}
