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
		visit site.Visit
		early int
	}{
		{site.Visit{Origin: wiki, URI: "/page"}, http.StatusOK},
		{site.Visit{Origin: wiki, URI: "/page", Authorization: "Basic YTpi"}, http.StatusTooEarly},
		{site.Visit{Origin: wiki, URI: "/.gatehouse/login"}, http.StatusTooEarly},
		{site.Visit{Origin: login, URI: "/oauth2/token"}, http.StatusTooEarly},
	} {
		for complete, want := range map[bool]int{true: http.StatusOK, false: c.early} {
			w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, c.visit.URI, nil)
			r.TLS = &tls.ConnectionState{HandshakeComplete: complete}
			if goesOn := app.vetConnection(w, r, &c.visit); w.Code != want || goesOn != (want == http.StatusOK) {
				t.Errorf("%+v, handshake complete %t: got %d, %t; want %d", c.visit, complete, w.Code, goesOn, want)
			}
		}
	}
}
