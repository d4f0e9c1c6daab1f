package caddymodule

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
)

func init() { caddy.RegisterModule(new(LocalBackend)) }

const backendNamespace = "gatehouse.backends"

// Backend is one system that checks passwords.
type Backend struct {
	// Accounts are stored under this name, so changing it makes every user of the backend a
	// new one. Default: the kind, if there is only one of that kind.
	Name string `json:"name,omitempty"`

	// Leaves the backend out of the order in which backends are asked. It is then reached
	// only through a script, or a reply that defers to it.
	Indirect bool `json:"indirect,omitempty"`

	// For this long after a login, its password is accepted while the backend is
	// down. That keeps a hash of it in the store. Default: off.
	OutageLogins caddy.Duration `json:"outage_logins,omitempty"`

	// The backend's kind and its options.
	SourceRaw json.RawMessage `json:"source,omitempty" caddy:"namespace=gatehouse.backends inline_key=kind"`
}

// LocalBackend is the backend whose users are kept in the store.
type LocalBackend struct {
	// Logs a link that creates the first administrator, until there is one.
	// Whoever can read the log can use it.
	SetupLink bool `json:"setup_link,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (*LocalBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".local", New: func() caddy.Module { return new(LocalBackend) }}
}

// UnmarshalCaddyfile reads:
//
//	backend local {
//		setup_link
//	}
func (l *LocalBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return syntax.Block{"setup_link": syntax.Flag(&l.SetupLink)}.Parse(d, "backend local")
}

func (a *App) provisionBackends() error {
	if len(a.Backends)+len(a.Providers) == 0 {
		return errNoBackend
	}
	var names backendNames
	a.config.OutageLogins = map[string]time.Duration{}
	for i := range a.Backends {
		backend := &a.Backends[i]
		if backend.SourceRaw == nil {
			return fmt.Errorf("backend %d has no source", i+1)
		}
		module, err := a.ctx.LoadModule(backend, "SourceRaw")
		if err != nil {
			return err
		}
		source := delegate.Source{Indirect: backend.Indirect}
		source.Name, err = names.add(caddy.GetModuleName(module), *backend)
		if err != nil {
			return err
		}
		switch module := module.(type) {
		case *LocalBackend:
			a.config.OfferSetup, source.Backend = module.SetupLink, local.Backend{} // the engine gives it the store
		case *LDAPBackend:
			module.app, source.Backend = a, module
		case delegate.Backend:
			source.Backend = module
		default:
			return fmt.Errorf("the module %s does not implement delegate.Backend", caddy.GetModuleID(module))
		}
		a.noteWarner(source.Name, module)
		a.config.OutageLogins[source.Name] = time.Duration(backend.OutageLogins)
		a.config.Sources = append(a.config.Sources, source)
	}
	return nil
}

var (
	errNoBackend = errors.New("gatehouse needs a backend to check passwords; add `backend local` or `backend ldap <url>`")
	backendName  = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
)

func checkBackendName(name string) error {
	if !backendName.MatchString(name) {
		return fmt.Errorf("the backend name %q must be up to 64 letters, digits, dots, hyphens or underscores", name)
	}
	return nil
}

// backendNames are the names in use.
type backendNames []string

func (names *backendNames) add(kind string, backend Backend) (string, error) {
	name := cmp.Or(backend.Name, kind)
	if err := checkBackendName(name); err != nil {
		return "", err
	}
	switch {
	case kind == local.Name && backend.OutageLogins != 0:
		return "", errors.New("the local backend has no outages of its own; remove outage_logins")
	case (kind == local.Name) != (name == local.Name):
		return "", errors.New("the local backend, and no other, is named local; remove the name option")
	case slices.Contains(*names, name) && kind == local.Name:
		return "", errors.New("there is one table of local users; remove the second `backend local`")
	case slices.Contains(*names, name):
		return "", fmt.Errorf("two backends are named %s; give the new one a name of its own with the option `name`", name)
	}
	*names = append(*names, name)
	return name, nil
}

// backendOption reads one backend.
func (a *App) backendOption(names *backendNames) syntax.Option {
	return func(d *caddyfile.Dispenser) error {
		var backend Backend
		kind, module, err := syntax.ParseGuest(d, "backend", backendNamespace, syntax.Block{
			"name": syntax.Text(&backend.Name), "indirect": syntax.Flag(&backend.Indirect), "outage_logins": syntax.Duration(&backend.OutageLogins),
		})
		if err != nil {
			return err
		}
		if _, err := names.add(kind.Text, backend); err != nil {
			return syntax.ErrorAt(kind, err)
		}
		backend.SourceRaw = caddyconfig.JSONModuleObject(module, "kind", kind.Text, nil)
		a.Backends = append(a.Backends, backend)
		return nil
	}
}

// builtInBackend is what each backend that asks another system implements.
type builtInBackend interface {
	caddyfile.Unmarshaler
	caddy.Provisioner
	delegate.Backend
	delegate.Looker
	delegate.RoleSource
}
