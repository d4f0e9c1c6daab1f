package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

const identityPrefix = "http.auth.user."

var identityPlaceholders = map[string]func(*gate.Identity) string{
	identityPrefix + "id":     (*gate.Identity).User,
	identityPrefix + "name":   (*gate.Identity).Name,
	identityPrefix + "email":  (*gate.Identity).Email,
	identityPrefix + "roles":  func(id *gate.Identity) string { return id.Roles },
	identityPrefix + "client": func(id *gate.Identity) string { return id.Client },
}

func replacerOf(r *http.Request) *caddy.Replacer {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
}

// placeholder is a [caddy.ReplacerFunc], which costs a request less than setting
// each value. For nobody they are empty, since one that is unset would reach the
// application as its own text.
func (e *entry) placeholder(name string) (any, bool) {
	read, ours := identityPlaceholders[name]
	if !ours || e.decision.Identity == nil {
		return "", ours
	}
	return read(e.decision.Identity), true
}

// claimPlaceholders drops what an earlier handler, such as basic_auth, has said of
// the user, who may be another.
func claimPlaceholders(r *http.Request) { replacerOf(r).DeleteByPrefix(identityPrefix) }
