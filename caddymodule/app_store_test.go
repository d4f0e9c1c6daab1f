package caddymodule

import (
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

func TestAStoreOnAnotherHostMustProveWhoItIs(t *testing.T) {
	t.Setenv("PGSSLMODE", "prefer")
	for line, accepted := range map[string]bool{
		"postgres://db.example.com/x":                          false,
		"postgres://db.example.com/x?sslmode=require":          false,
		"postgres://127.0.0.1,db.example.com/x":                false,
		"postgres://db.example.com/x?sslmode=verify-full":      true,
		"postgres://db.example.com/x {\ninsecure_transport\n}": true,
		"postgres://127.0.0.1/x?sslmode=disable":               true,
		"postgres:///x?host=/run/postgresql":                   true,
	} {
		var options StoreOptions
		d := caddyfile.NewTestDispenser("store postgres " + line)
		d.Next()
		if err := options.parse(d); err != nil {
			t.Fatal(err)
		}
		if _, err := options.address(); accepted && err != nil || !accepted && (err == nil || !strings.Contains(err.Error(), "verify-full")) {
			t.Errorf("%s: got %v", line, err)
		}
	}
}
