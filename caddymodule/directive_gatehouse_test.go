package caddymodule

import (
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

func TestEarlyDataStartsNoLogin(t *testing.T) {
	const login, wiki = "https://login.example.com", "https://wiki.example.com"
	var app App
	app.config.Sites, _ = site.NewSites(login, nil, false)
	for _, c := range []struct {
		request site.Request
		early   int
	}{
		{site.Request{Origin: wiki, URI: "/page"}, http.StatusOK},
		{site.Request{Origin: wiki, URI: "/page", Authorization: "Basic YTpi"}, http.StatusTooEarly},
		{site.Request{Origin: wiki, URI: "/.gatehouse/login"}, http.StatusTooEarly},
		{site.Request{Origin: login, URI: "/oauth2/token"}, http.StatusTooEarly},
	} {
		for complete, want := range map[bool]int{true: http.StatusOK, false: c.early} {
			w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, c.request.URI, nil)
			r.TLS = &tls.ConnectionState{HandshakeComplete: complete}
			if goesOn := app.checkConnection(w, r, &c.request); w.Code != want || goesOn != (want == http.StatusOK) {
				t.Errorf("%+v, handshake complete %t: got %d, %t; want %d", c.request, complete, w.Code, goesOn, want)
			}
		}
	}
}
