package caddymodule

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
)

func init() {
	caddy.RegisterModule(new(ScriptBackend))
	caddy.RegisterModule(new(ScriptHooks))
}

// ScriptBackend is a backend written in Starlark.
type ScriptBackend struct {
	ScriptOptions
	*script.Backend `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*ScriptBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".script", New: func() caddy.Module { return new(ScriptBackend) }}
}

// Provision loads the script, so a broken one fails a reload and leaves the
// running configuration in place.
func (s *ScriptBackend) Provision(ctx caddy.Context) error {
	path, options, err := s.resolve(ctx)
	if err == nil {
		s.Backend, err = script.LoadBackend(path, options)
	}
	return err
}

// Cleanup implements [caddy.CleanerUpper].
func (s *ScriptBackend) Cleanup() error {
	if s.Backend != nil {
		return s.Close()
	}
	return nil
}

// ScriptHooks are login hooks written in Starlark.
type ScriptHooks struct {
	ScriptOptions
	*script.HookFile `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*ScriptHooks) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: hooksNamespace + ".script", New: func() caddy.Module { return new(ScriptHooks) }}
}

// Provision loads the script.
func (s *ScriptHooks) Provision(ctx caddy.Context) error {
	path, options, err := s.resolve(ctx)
	if err == nil {
		s.HookFile, err = script.LoadHooks(path, options)
	}
	return err
}

// Cleanup implements [caddy.CleanerUpper].
func (s *ScriptHooks) Cleanup() error {
	if s.HookFile != nil {
		return s.Close()
	}
	return nil
}

type scriptModule interface {
	caddyfile.Unmarshaler
	caddy.Provisioner
	caddy.CleanerUpper
}

var (
	_ scriptModule          = (*ScriptBackend)(nil)
	_ delegate.Backend      = (*ScriptBackend)(nil)
	_ scriptModule          = (*ScriptHooks)(nil)
	_ delegate.HookProvider = (*ScriptHooks)(nil)
)
