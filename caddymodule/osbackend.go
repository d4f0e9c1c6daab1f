package caddymodule

import (
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/delegate/osbackend"
)

func init() { caddy.RegisterModule(new(OSBackend)) }

// OSBackend checks passwords against the accounts of a Linux host, through PAM.
// It needs the program pamtester and, for pam_unix, the right to read /etc/shadow.
type OSBackend struct {
	// The name of a file in /etc/pam.d. Default: gatehouse.
	Service string `json:"service,omitempty"`

	// The lowest user id that can log in. Default: 1000.
	MinUID int `json:"min_uid,omitempty"`

	// Let root log in, and so let the network guess at its password.
	InsecureAllowRoot bool `json:"insecure_allow_root,omitempty"`

	// The path of pamtester. Default: from PATH.
	Pamtester string `json:"pamtester,omitempty"`

	// Variables for the programs that are run, and so for PAM's modules.
	Env map[string]string `json:"env,omitempty"`

	// The limit on each run of a program, with its wait for a turn. PAM itself
	// delays a refusal by about 2s. Default: 10s.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// How many programs may run at once. Default: 16.
	MaxConcurrent int `json:"max_concurrent,omitempty"`

	*osbackend.Backend `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*OSBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".os", New: func() caddy.Module { return new(OSBackend) }}
}

// UnmarshalCaddyfile reads this, in which every option is optional:
//
//	os {
//		service <name>
//		min_uid <number>
//		insecure_allow_root
//		pamtester <path>
//		env <name> <value>
//		timeout <duration>
//		max_concurrent <number>
//	}
func (o *OSBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return block{
		"service":             checked(&o.Service, func(name string) error { return osbackend.Config{Service: name}.Check() }),
		"min_uid":             count(&o.MinUID),
		"insecure_allow_root": flag(&o.InsecureAllowRoot),
		"pamtester":           text(&o.Pamtester),
		"env":                 environment(&o.Env),
		"timeout":             duration(&o.Timeout),
		"max_concurrent":      count(&o.MaxConcurrent),
	}.parse(d, "backend os")
}

// Provision finds the programs, and runs none.
func (o *OSBackend) Provision(caddy.Context) (err error) {
	r := new(resolver)
	config := osbackend.Config{
		Service: r.text("service", o.Service), Pamtester: r.text("pamtester", o.Pamtester), Env: r.environment(o.Env),
		MinUID: o.MinUID, InsecureAllowRoot: o.InsecureAllowRoot, Timeout: time.Duration(o.Timeout), MaxConcurrent: o.MaxConcurrent,
	}
	if r.err != nil {
		return r.err
	}
	o.Backend, err = osbackend.New(config)
	return err
}

var _ builtInBackend = (*OSBackend)(nil)
