package caddymodule

import (
	"cmp"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/delegate/remote"
)

func init() { caddy.RegisterModule(new(CommandBackend)) }

// CommandBackend starts a program of your own for each request, and checks that
// its reply is signed. Any text may hold {env.NAME} or {file.PATH}.
type CommandBackend struct {
	RemoteOptions

	// The program, and its arguments. No shell reads them.
	Program string   `json:"program,omitempty"`
	Args    []string `json:"args,omitempty"`

	// Variables for the program. Of Caddy's own it gets only the basic ones, such
	// as PATH and HOME.
	Env map[string]string `json:"env,omitempty"`

	*remote.Backend `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*CommandBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".command", New: func() caddy.Module { return new(CommandBackend) }}
}

// UnmarshalCaddyfile reads this, in which only the key is required:
//
//	command <program> [<argument>...] {
//		key <name> <secret>
//		env <name> <value>
//		timeout <duration>
//		max_concurrent <number>
//	}
func (c *CommandBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	kind := d.Token()
	if !d.NextArg() || d.Val() == "" {
		return d.Err("backend command needs the path of a program")
	}
	c.Program = besideCaddyfile(d, d.Val())
	c.Args = d.RemainingArgs()
	if err := c.withLimits(block{"key": c.keyOption(), "env": environment(&c.Env)}).parse(d, "backend command"); err != nil {
		return err
	}
	if err := c.requireKey("`key <name> <secret>`"); err != nil {
		return errorAt(kind, err)
	}
	return nil
}

// Provision reads the key and finds the program. It does not run it.
func (c *CommandBackend) Provision(caddy.Context) error {
	r := new(resolver)
	command := remote.Command{Path: r.text("command", c.Program), Args: r.texts("command", c.Args), Env: r.environment(c.Env)}
	config, err := c.config()
	if err = cmp.Or(err, r.err); err != nil {
		return err
	}
	config.AllowLocal = true
	c.Backend, err = remote.NewCommand(command, config)
	return err
}

var _ builtInBackend = (*CommandBackend)(nil)
