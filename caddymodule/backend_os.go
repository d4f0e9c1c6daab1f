package caddymodule

import (
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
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

	// Lets root log in, which lets anyone on the network guess at its password.
	InsecureAllowRoot bool `json:"insecure_allow_root,omitempty"`

	// The path of pamtester. Default: from PATH.
	Pamtester string `json:"pamtester,omitempty"`

	// Variables for the programs that are run, and so for PAM's modules.
	Env map[string]string `json:"env,omitempty"`

	// The limit on each run of a program, including its wait for a free slot. PAM itself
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
	return syntax.Block{
		"service":             syntax.Checked(&o.Service, func(name string) error { return osbackend.Config{Service: name}.Check() }),
		"min_uid":             syntax.Count(&o.MinUID),
		"insecure_allow_root": syntax.Flag(&o.InsecureAllowRoot),
		"pamtester":           syntax.Text(&o.Pamtester),
		"env":                 syntax.Environment(&o.Env),
		"timeout":             syntax.Duration(&o.Timeout),
		"max_concurrent":      syntax.Count(&o.MaxConcurrent),
	}.Parse(d, "backend os")
}

// Provision finds the programs, and runs none.
func (o *OSBackend) Provision(caddy.Context) (err error) {
	r := new(placeholder.Resolver)
	config := osbackend.Config{
		Service: r.Text("service", o.Service), Pamtester: r.Text("pamtester", o.Pamtester), Env: r.Environment(o.Env),
		MinUID: o.MinUID, InsecureAllowRoot: o.InsecureAllowRoot, Timeout: time.Duration(o.Timeout), MaxConcurrent: o.MaxConcurrent,
	}
	if r.Err != nil {
		return r.Err
	}
	o.Backend, err = osbackend.New(config)
	return err
}

var _ builtInBackend = (*OSBackend)(nil)
