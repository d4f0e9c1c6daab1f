package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/remote"
)

func init() {
	caddy.RegisterModule(new(HTTPBackend))
	caddy.RegisterModule(new(RegistryBackend))
	caddy.RegisterModule(new(CommandBackend))
}

// RemoteOptions are those of every backend that signs its requests.
type RemoteOptions struct {
	// The name of the key, which is sent with each request.
	KeyName string `json:"key_name,omitempty"`

	// The key's secret: 32 or more random characters. Whoever has it can answer
	// for the backend, so keep it out of the configuration with a placeholder.
	KeySecret string `json:"key_secret,omitempty"`

	// How long a call may take, including its wait for a free slot. A login stops waiting
	// after 30s in any case. Default: 10s.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// How many calls may be under way. Further ones wait. Default: 16.
	MaxConcurrent int `json:"max_concurrent,omitempty"`
}

// withLimits adds the options timeout and max_concurrent to a backend's own.
func (o *RemoteOptions) withLimits(own syntax.Block) syntax.Block {
	own["timeout"], own["max_concurrent"] = syntax.Duration(&o.Timeout), syntax.Count(&o.MaxConcurrent)
	return own
}

func (o *RemoteOptions) keyOption() syntax.Option {
	return syntax.Once(func(d *caddyfile.Dispenser) error {
		if !d.Args(&o.KeyName, &o.KeySecret) {
			return d.Err("key needs a name and a secret, as in `key main {env.BACKEND_KEY}`")
		}
		if err := o.checkKey(); err != nil {
			return d.WrapErr(err)
		}
		return nil
	})
}

// checkKey skips a part that holds a placeholder. Provision checks that.
func (o *RemoteOptions) checkKey() error {
	key := remote.Key{Name: o.KeyName, Secret: o.KeySecret}
	for _, part := range []*string{&key.Name, &key.Secret} {
		if placeholder.In(*part) {
			*part = strings.Repeat("x", 64)
		}
	}
	return key.Check()
}

// requireKey says how to write the key if there is none.
func (o *RemoteOptions) requireKey(example string) error {
	if o.KeyName == "" || o.KeySecret == "" {
		return fmt.Errorf("%w; add %s", remote.ErrNoKey, example)
	}
	return o.checkKey()
}

func (o *RemoteOptions) config() (remote.Config, error) {
	name, nameErr := placeholder.Expand("key", o.KeyName)
	secret, secretErr := placeholder.Expand("key", o.KeySecret)
	config := remote.Config{Key: remote.Key{Name: name, Secret: secret}, Timeout: time.Duration(o.Timeout), MaxConcurrent: o.MaxConcurrent}
	if err := errors.Join(nameErr, secretErr); err != nil {
		return config, fmt.Errorf("%w: %w", remote.ErrNoKey, err)
	}
	return config, nil
}

// WebService holds what the http and registry backends share. Any text may hold
// {env.NAME} or {file.PATH}.
type WebService struct {
	RemoteOptions

	// The address: https://, or http:// to loopback.
	URL string `json:"url,omitempty"`

	// Allow http:// to any host, which shows every password to the network.
	InsecurePlaintext bool `json:"insecure_plaintext,omitempty"`

	// A file, PEM or DER, with the only authorities to trust. Default: the system's.
	CAFile string `json:"ca_file,omitempty"`

	// PEM files with a certificate to show to the server, and its key.
	ClientCertificateFile string `json:"client_certificate_file,omitempty"`
	ClientKeyFile         string `json:"client_key_file,omitempty"`

	*remote.Backend `json:"-"`
}

// parse reads the URL and the block, whose key is written as in keyExample.
func (w *WebService) parse(d *caddyfile.Dispenser, own syntax.Block, keyExample string) error {
	d.Next()
	kind := d.Token()
	if !d.Args(&w.URL) {
		return d.Errf("backend %s needs a URL, such as https://users.example.com", kind.Text)
	}
	own["insecure_plaintext"], own["ca_file"] = syntax.Flag(&w.InsecurePlaintext), syntax.FilePath(&w.CAFile)
	own["client_certificate"] = syntax.CertificatePair(&w.ClientCertificateFile, &w.ClientKeyFile)
	if err := w.withLimits(own).Parse(d, "backend "+kind.Text); err != nil {
		return err
	}
	err := w.requireKey(keyExample)
	if err == nil && !placeholder.In(w.URL) {
		err = remote.HTTP{URL: w.URL, InsecurePlaintext: w.InsecurePlaintext}.Check()
	}
	if err != nil {
		return syntax.ErrorAt(kind, err)
	}
	return nil
}

func (w *WebService) resolve() (service remote.HTTP, config remote.Config, _ error) {
	var failures [5]error
	service.InsecurePlaintext = w.InsecurePlaintext
	config, failures[0] = w.config()
	service.URL, failures[1] = placeholder.Expand("url", w.URL)
	service.CA, failures[2] = placeholder.ReadFile("ca_file", w.CAFile)
	service.ClientCertificate, failures[3] = placeholder.ReadFile("client_certificate", w.ClientCertificateFile)
	service.ClientKey, failures[4] = placeholder.ReadFile("client_certificate", w.ClientKeyFile)
	return service, config, cmp.Or(failures[:]...)
}

// Cleanup closes idle connections. Logins under way still finish.
func (w *WebService) Cleanup() error {
	if w.Backend == nil {
		return nil
	}
	return w.Close()
}

// HTTPBackend asks a web service of your own, which signs its replies.
type HTTPBackend struct{ WebService }

// CaddyModule implements [caddy.Module].
func (*HTTPBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".http", New: func() caddy.Module { return new(HTTPBackend) }}
}

// UnmarshalCaddyfile reads this, in which only the key is required:
//
//	http <url> {
//		key <name> <secret>
//		ca_file <path>
//		client_certificate <certificate path> <key path>
//		insecure_plaintext
//		timeout <duration>
//		max_concurrent <number>
//	}
func (h *HTTPBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return h.parse(d, syntax.Block{"key": h.keyOption()}, "`key <name> <secret>`")
}

// Provision reads the key and certificates. It connects to nothing.
func (h *HTTPBackend) Provision(caddy.Context) error {
	service, config, err := h.resolve()
	if err != nil {
		return err
	}
	config.AllowLocal = true
	h.Backend, err = remote.NewHTTP(service, config)
	return err
}

// RegistryBackend asks another Gatehouse, whose login site is at the URL. The
// key's name is this member's.
type RegistryBackend struct {
	WebService

	// The registry's domain to ask about. Default: the domain of the login.
	Domain string `json:"domain,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (*RegistryBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".registry", New: func() caddy.Module { return new(RegistryBackend) }}
}

// UnmarshalCaddyfile reads this, and the options of the http backend:
//
//	registry <url> {
//		member <name>
//		key <secret>
//		domain <name>
//	}
func (r *RegistryBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	own := syntax.Block{"member": syntax.Text(&r.KeyName), "key": syntax.Text(&r.KeySecret), "domain": syntax.Text(&r.Domain)}
	return r.parse(d, own, "`member <name>` and `key <secret>`, as the registry has them")
}

// Provision reads the key and certificates. It connects to nothing.
func (r *RegistryBackend) Provision(caddy.Context) error {
	service, config, err := r.resolve()
	if err != nil {
		return err
	}
	if strings.Contains(service.URL, "?") {
		return errors.New("the registry's URL takes no query; write one such as https://login.example.com")
	}
	const path = "/.gatehouse/registry"
	service.URL = strings.TrimSuffix(strings.TrimRight(service.URL, "/"), path) + path
	domain, err := placeholder.Expand("domain", r.Domain)
	if err != nil {
		return err
	}
	config.Domain = delegate.NormalizeName(domain)
	r.Backend, err = remote.NewHTTP(service, config)
	return err
}

// Lacks implements [delegate.Partial]. A registry tells a user's roles only with a login or
// a look-up.
func (*RegistryBackend) Lacks(ability delegate.Ability) bool {
	return ability == delegate.SupplyingRoles
}

var (
	_ builtInBackend     = (*HTTPBackend)(nil)
	_ builtInBackend     = (*RegistryBackend)(nil)
	_ caddy.CleanerUpper = (*WebService)(nil)
)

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
	c.Program = syntax.BesideCaddyfile(d, d.Val())
	c.Args = d.RemainingArgs()
	if err := c.withLimits(syntax.Block{"key": c.keyOption(), "env": syntax.Environment(&c.Env)}).Parse(d, "backend command"); err != nil {
		return err
	}
	if err := c.requireKey("`key <name> <secret>`"); err != nil {
		return syntax.ErrorAt(kind, err)
	}
	return nil
}

// Provision reads the key and finds the program. It does not run it.
func (c *CommandBackend) Provision(caddy.Context) error {
	r := new(placeholder.Resolver)
	command := remote.Command{Path: r.Text("command", c.Program), Args: r.Texts("command", c.Args), Env: r.Environment(c.Env)}
	config, err := c.config()
	err = cmp.Or(err, r.Err)
	if err != nil {
		return err
	}
	config.AllowLocal = true
	c.Backend, err = remote.NewCommand(command, config)
	return err
}

var _ builtInBackend = (*CommandBackend)(nil)
