package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/gate"
)

var identityPlaceholders = map[string]func(*gate.Identity) string{
	"http.auth.user.id":     func(id *gate.Identity) string { return id.User },
	"http.auth.user.name":   func(id *gate.Identity) string { return id.Name },
	"http.auth.user.email":  func(id *gate.Identity) string { return id.Email },
	"http.auth.user.roles":  func(id *gate.Identity) string { return id.Roles },
	"http.auth.user.client": func(id *gate.Identity) string { return id.Client },
}

func replacerOf(r *http.Request) *caddy.Replacer {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
}

// placeholder is a [caddy.ReplacerFunc], which costs a request less than setting
// each value. For nobody they are empty, since one that is unset would reach the
// application as its own text.
func (e *entry) placeholder(name string) (any, bool) {
	read, ours := identityPlaceholders[name]
	if !ours || e.passage.Identity == nil {
		return "", ours
	}
	return read(e.passage.Identity), true
}

// claimPlaceholders drops what an earlier handler, such as basic_auth, has set
// under our names.
func claimPlaceholders(r *http.Request) {
	replacer := replacerOf(r)
	for name := range identityPlaceholders {
		replacer.Delete(name)
	}
}
