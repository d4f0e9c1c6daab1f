package caddymodule

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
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
	o.locate(besideCaddyfile(d, d.Val()))
	return block{
		"allow_hosts":         list(&o.AllowHosts, unlessPlaceholder(sandbox.CheckHost)),
		"insecure_allow_http": flag(&o.InsecureAllowHTTP),
		"ca_file":             filePath(&o.CAFile),
		"secret":              o.readSecret,
		"max_steps":           count(&o.MaxSteps),
		"timeout":             o.timeoutOption(),
	}.parse(d, "script")
}

// locate notes the file and its revision. Provision reports one that is missing.
func (o *ScriptOptions) locate(path string) {
	o.File = path
	if path, err := expand("script", o.File); err == nil {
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

func (o *ScriptOptions) timeoutOption() option {
	read := duration(&o.Timeout)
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
	r := new(resolver)
	path, options.AllowHosts = r.text("script", o.File), r.texts("allow_hosts", o.AllowHosts)
	for _, name := range slices.Sorted(maps.Keys(o.Secrets)) {
		options.Secrets[name] = r.text("secret "+name, o.Secrets[name])
	}
	if r.err != nil {
		return "", options, r.err
	}
	options.RootCAs, err = authoritiesIn(o.CAFile)
	return path, options, errors.Join(o.checkTimeout(), err)
}
