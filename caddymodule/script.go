package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/oauth"
	issuerscript "github.com/gatehouse-auth/gatehouse/oauth/script"
)

func init() {
	caddy.RegisterModule(new(ScriptBackend))
	caddy.RegisterModule(new(ScriptHooks))
	caddy.RegisterModule(new(OAuthScript))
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

// Warnings implements [delegate.Warner].
func (s *OAuthScript) Warnings(ctx context.Context, others delegate.Backends) []string {
	return s.file.Warnings(ctx, others)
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

// maxScriptTimeout is what the pipeline allows any backend or hook.
const maxScriptTimeout = 30 * time.Second

// ScriptOptions name a Starlark file and say what it may reach.
type ScriptOptions struct {
	// The script. It is read whenever the configuration is loaded.
	File string `json:"file,omitempty"`

	// Has no meaning of its own. Caddy skips a reload that changes nothing, so the
	// Caddyfile adapter puts a digest of the script here.
	Revision string `json:"revision,omitempty"`

	// The only servers that the script's http module reaches, such as
	// api.example.com, api.example.com:8443 or http://localhost:8080. Default: none.
	AllowHosts []string `json:"allow_hosts,omitempty"`

	// Allows http:// servers beyond this machine. Whatever the script sends them
	// can then be read off the network.
	InsecureAllowHTTP bool `json:"insecure_allow_http,omitempty"`

	// The authorities that those servers are checked against. Default: the system's.
	CAFile string `json:"ca_file,omitempty"`

	// What secret(name) returns. The values are kept out of errors and the log.
	Secrets map[string]string `json:"secrets,omitempty"`

	// The interpreter steps that one call may take. Default: 1000000.
	MaxSteps int `json:"max_steps,omitempty"`

	// How long one call may take, its requests included; at most 30s. Default: 10s.
	Timeout caddy.Duration `json:"timeout,omitempty"`
}

// UnmarshalCaddyfile reads:
//
//	script <file> {
//		allow_hosts <host>...
//		insecure_allow_http
//		ca_file <path>
//		secret <name> <value>
//		max_steps <count>
//		timeout <duration>
//	}
func (o *ScriptOptions) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if !d.NextArg() || d.Val() == "" {
		return d.Err("script needs the path of a Starlark file, as in `script users.star`")
	}
	o.locate(syntax.BesideCaddyfile(d, d.Val()))
	return syntax.Block{
		"allow_hosts":         syntax.List(&o.AllowHosts, syntax.UnlessPlaceholder(sandbox.CheckHost)),
		"insecure_allow_http": syntax.Flag(&o.InsecureAllowHTTP),
		"ca_file":             syntax.FilePath(&o.CAFile),
		"secret":              o.readSecret,
		"max_steps":           syntax.Count(&o.MaxSteps),
		"timeout":             o.timeoutOption(),
	}.Parse(d, "script")
}

// locate records the file and its revision. A missing file is reported by Provision.
func (o *ScriptOptions) locate(path string) {
	o.File = path
	if path, err := placeholder.Expand("script", o.File); err == nil {
		o.Revision = sandbox.Revision(path)
	}
}

func (o *ScriptOptions) readSecret(d *caddyfile.Dispenser) error {
	var name, value string
	if !d.Args(&name, &value) || name == "" || value == "" {
		return d.Err("secret needs a name and a value, as in `secret api_key {env.API_KEY}`")
	}
	if _, taken := o.Secrets[name]; taken {
		return d.Errf("the secret %s is already set; remove one of the two", name)
	}
	if o.Secrets == nil {
		o.Secrets = map[string]string{}
	}
	o.Secrets[name] = value
	return nil
}

func (o *ScriptOptions) timeoutOption() syntax.Option {
	read := syntax.Duration(&o.Timeout)
	return func(d *caddyfile.Dispenser) error {
		if err := read(d); err != nil {
			return err
		}
		if err := o.checkTimeout(); err != nil {
			return d.WrapErr(err)
		}
		return nil
	}
}

func (o *ScriptOptions) checkTimeout() error {
	if time.Duration(o.Timeout) > maxScriptTimeout {
		return fmt.Errorf("a script's timeout can be at most %s", maxScriptTimeout)
	}
	return nil
}

// resolve reads the secrets and authorities, and returns the script's path.
func (o *ScriptOptions) resolve(ctx caddy.Context) (path string, options script.Options, err error) {
	if o.File == "" {
		return "", options, errors.New("script needs the path of a Starlark file")
	}
	app, err := appOf(ctx)
	if err != nil {
		return "", options, err
	}
	options = script.Options{
		InsecureAllowHTTP: o.InsecureAllowHTTP, Secrets: map[string]string{}, Store: scriptStore{app},
		MaxSteps: o.MaxSteps, Timeout: time.Duration(o.Timeout), Logger: audit.Restrain(loggerOf(ctx), time.Now),
	}
	r := new(placeholder.Resolver)
	path, options.AllowHosts = r.Text("script", o.File), r.Texts("allow_hosts", o.AllowHosts)
	for _, name := range slices.Sorted(maps.Keys(o.Secrets)) {
		options.Secrets[name] = r.Text("secret "+name, o.Secrets[name])
	}
	if r.Err != nil {
		return "", options, r.Err
	}
	options.RootCAs, err = placeholder.ReadAuthorities(o.CAFile)
	return path, options, errors.Join(o.checkTimeout(), err)
}

// scriptStore reaches the store only when a script uses it, since it is not open
// while modules are provisioned.
type scriptStore struct{ app *App }

func (s scriptStore) Get(ctx context.Context, key string, now time.Time) (string, error) {
	e, err := s.app.engine()
	if err != nil {
		return "", err
	}
	return e.ScriptStore().Get(ctx, key, now)
}

func (s scriptStore) Set(ctx context.Context, key, value string, now, expires time.Time) error {
	e, err := s.app.engine()
	if err != nil {
		return err
	}
	return e.ScriptStore().Set(ctx, key, value, now, expires)
}

func (s scriptStore) Increment(ctx context.Context, key string, by int64, now, expires time.Time) (int64, error) {
	e, err := s.app.engine()
	if err != nil {
		return 0, err
	}
	return e.ScriptStore().Increment(ctx, key, by, now, expires)
}

func (s scriptStore) Delete(ctx context.Context, key string) error {
	e, err := s.app.engine()
	if err != nil {
		return err
	}
	return e.ScriptStore().Delete(ctx, key)
}
