package caddymodule

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const hooksNamespace = "gatehouse.hooks"

// HookSet is one module's hooks into the steps of a login.
type HookSet struct {
	// The accounts that its authenticate hook accepts are stored under this name, as under
	// a backend's. Default: the kind, followed by _hooks.
	Name string `json:"name,omitempty"`

	// The module's kind and its options. It implements delegate.HookProvider.
	SourceRaw json.RawMessage `json:"source,omitempty" caddy:"namespace=gatehouse.hooks inline_key=kind"`
}

func (a *App) parseHooks(d *caddyfile.Dispenser) error {
	var set HookSet
	kind, module, err := syntax.ParseGuest(d, "hooks", hooksNamespace, syntax.Block{"name": syntax.Checked(&set.Name, checkBackendName)})
	if err != nil {
		return err
	}
	set.SourceRaw = caddyconfig.JSONModuleObject(module, "kind", kind.Text, nil)
	a.Hooks = append(a.Hooks, set)
	return nil
}

func (a *App) provisionHooks() error {
	for i := range a.Hooks {
		set := &a.Hooks[i]
		if set.SourceRaw == nil {
			return fmt.Errorf("hooks %d has no source", i+1)
		}
		module, err := a.ctx.LoadModule(set, "SourceRaw")
		if err != nil {
			return err
		}
		provider, ok := module.(delegate.HookProvider)
		if !ok {
			return fmt.Errorf("the module %s does not implement delegate.HookProvider", caddy.GetModuleID(module))
		}
		hooks := provider.Hooks()
		hooks.Name = cmp.Or(set.Name, caddy.GetModuleName(module)+"_hooks")
		twin := func(other delegate.Hooks) bool { return other.Name == hooks.Name && other.Authenticate != nil }
		if hooks.Authenticate != nil && (hooks.Name == "local" || slices.ContainsFunc(a.config.Hooks, twin)) {
			return fmt.Errorf("the name %s is taken; give these hooks one of their own with the option `name`", hooks.Name)
		}
		a.noteWarner(hooks.Name, module)
		a.config.Hooks = append(a.config.Hooks, hooks)
	}
	return nil
}

const issuerHooksNamespace = "gatehouse.oauth.hooks"

func (a *App) loadIssuerHooks() ([]oauth.Hooks, error) {
	o := &a.OAuth
	if len(o.HooksRaw) == 0 {
		return nil, nil
	}
	modules, err := a.ctx.LoadModule(o, "HooksRaw")
	if err != nil {
		return nil, err
	}
	var hooks []oauth.Hooks
	for _, module := range modules.([]any) {
		provider, ok := module.(oauth.HookProvider)
		if !ok {
			return nil, fmt.Errorf("the module %s does not implement oauth.HookProvider", caddy.GetModuleID(module))
		}
		hooks = append(hooks, provider.IssuerHooks())
		a.noteWarner("oauth hooks", module)
	}
	return hooks, nil
}
