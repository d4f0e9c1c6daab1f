package routes_test

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/caddyserver/caddy/v2"
)

// Caddy provisions servers in no fixed order, so one without our handlers may be done
// before the first of them is met. That must not be taken for an unsupported Caddy.
func TestServersWithoutOurHandlersNeedNoAmending(t *testing.T) {
	dir := t.TempDir()
	t.Cleanup(func() {
		if err := caddy.Stop(); err != nil {
			t.Error(err)
		}
	})
	const other = `{"routes": [{"handle": [{"handler": "static_response"}]}]}`
	config := fmt.Appendf(nil, `{
		"admin": {"disabled": true, "config": {"persist": false}},
		"logging": {"logs": {"default": {"writer": {"output": "discard"}}}},
		"storage": {"module": "file_system", "root": %q},
		"apps": {
			"tls": {"disable_storage_clean": true},
			"gatehouse": {"store": {"sqlite": %q}, "backends": [{"source": {"kind": "local"}}]},
			"http": {"servers": {"a": %[3]s, "b": %[3]s, "c": %[3]s, "ours": {"routes": [{"handle": [{"handler": "protect"}]}]}}}
		}
	}`, dir, filepath.Join(dir, "store.db"), other)
	for range 8 {
		if err := caddy.Load(config, true); err != nil {
			t.Fatal(err)
		}
	}
}
