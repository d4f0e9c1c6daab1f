package caddymodule

import (
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

func init() { caddy.RegisterModule(stuckHandler{}) }

// stuckHandler panics at a lockout, and stays in any other event until the test takes it.
type stuckHandler struct{}

var handled = make(chan caddy.Event)

func (stuckHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "events.handlers.stuck", New: func() caddy.Module { return new(stuckHandler) }}
}

func (stuckHandler) Handle(ctx context.Context, event caddy.Event) error {
	if event.Name() == "gatehouse_lockout" {
		panic("a plug-in's bug")
	}
	select {
	case handled <- event:
	case <-ctx.Done():
	}
	return nil
}

func TestAHandlerThatHangsOrPanicsHoldsUpNoLogin(t *testing.T) {
	dir := t.TempDir()
	var config caddy.Config
	err := json.Unmarshal(fmt.Appendf(nil, `{
		"logging": {"logs": {"default": {"writer": {"output": "discard"}}}},
		"storage": {"module": "file_system", "root": %q},
		"apps": {
			"events": {"subscriptions": [{"modules": ["gatehouse"], "handlers": [{"handler": "stuck"}]}]},
			"gatehouse": {"store": {"sqlite": %q}, "secret_key": %q, "backends": [{"source": {"kind": "local"}}]}
		}}`, dir, filepath.Join(dir, "gatehouse.db"), strings.Repeat("k", 32)), &config)
	if err != nil {
		t.Fatal(err)
	}
	ctx, err := caddy.ProvisionContext(&config)
	if err != nil {
		t.Fatal(err)
	}
	app, err := appOf(ctx)
	if err != nil {
		t.Fatal(err)
	}
	queues := app.life.events
	queues.ctx.Context = t.Context()
	queues.start()
	if err := queues.app.Start(); err != nil {
		t.Fatal(err)
	}

	recorded := app.config.Operations.Recorded
	recorded(audit.Event{Kind: audit.LockedOut})
	for range 2 * eventBacklog {
		recorded(audit.Event{Kind: audit.LoginRefused})
	}
	recorded(audit.Event{Kind: audit.Login, Username: "alice"})
	for limit := time.After(time.Minute); ; {
		select {
		case event := <-handled:
			if event.Name() == "gatehouse_login" && event.Data["user"] == "alice" {
				return
			}
		case <-limit:
			t.Fatal("the failures crowded out the login")
		}
	}
}
