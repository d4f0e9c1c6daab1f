package caddymodule

import (
	"fmt"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/oauth"
	issuerscript "github.com/gatehouse-auth/gatehouse/oauth/script"
)

func init() { caddy.RegisterModule(new(OAuthScript)) }

const issuerHooksNamespace = "gatehouse.oauth.hooks"

func (o *OAuthOptions) loadHooks(ctx caddy.Context) ([]oauth.Hooks, error) {
	if len(o.HooksRaw) == 0 {
		return nil, nil
	}
	modules, err := ctx.LoadModule(o, "HooksRaw")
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
	}
	return hooks, nil
}

// OAuthScript holds the issuer's hooks, written in Starlark.
type OAuthScript struct {
	ScriptOptions
	file *issuerscript.File
}

// CaddyModule implements [caddy.Module].
func (*OAuthScript) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: issuerHooksNamespace + ".script", New: func() caddy.Module { return new(OAuthScript) }}
}

// Provision loads the script.
func (s *OAuthScript) Provision(ctx caddy.Context) error {
	path, options, err := s.resolve(ctx)
	if err == nil {
		s.file, err = issuerscript.Load(path, options)
	}
	return err
}

// IssuerHooks implements [oauth.HookProvider].
func (s *OAuthScript) IssuerHooks() oauth.Hooks { return s.file.IssuerHooks() }

// Cleanup implements [caddy.CleanerUpper].
func (s *OAuthScript) Cleanup() error {
	if s.file != nil {
		return s.file.Close()
	}
	return nil
}

var (
	_ scriptModule       = (*OAuthScript)(nil)
	_ oauth.HookProvider = (*OAuthScript)(nil)
)
