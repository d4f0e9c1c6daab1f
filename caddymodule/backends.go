package caddymodule

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/local"
)

func init() { caddy.RegisterModule(new(Local)) }

const backendNamespace = "gatehouse.backends"

// Backend is one system that checks passwords.
type Backend struct {
	// Accounts are filed under this name, so changing it makes every user of the
	// backend a new one. Default: the kind, if there is only one of that kind.
	Name string `json:"name,omitempty"`

	// The backend's kind and its options.
	SourceRaw json.RawMessage `json:"source,omitempty" caddy:"namespace=gatehouse.backends inline_key=kind"`
}

// Local is the backend whose users are kept in the store.
type Local struct {
	// Logs a link that creates the first administrator, until there is one.
	// Whoever can read the log can use it.
	SetupLink bool `json:"setup_link,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (*Local) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".local", New: func() caddy.Module { return new(Local) }}
}

// UnmarshalCaddyfile reads:
//
//	backend local {
//		setup_link
//	}
func (l *Local) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return block{"setup_link": flag(&l.SetupLink)}.parse(d, "backend local")
}

func (a *App) provisionBackends() error {
	if len(a.Backends) == 0 {
		return errNoBackend
	}
	var names backendNames
	for i := range a.Backends {
		backend := &a.Backends[i]
		if backend.SourceRaw == nil {
			return fmt.Errorf("backend %d has no source", i+1)
		}
		module, err := a.ctx.LoadModule(backend, "SourceRaw")
		if err != nil {
			return err
		}
		var source delegate.Source
		if source.Name, err = names.add(caddy.GetModuleName(module), backend.Name); err != nil {
			return err
		}
		switch module := module.(type) {
		case *Local:
			a.config.OfferSetup = module.SetupLink
		case delegate.Backend:
			source.Backend = module
		default:
			return fmt.Errorf("the module %s does not implement delegate.Backend", caddy.GetModuleID(module))
		}
		a.config.Sources = append(a.config.Sources, source)
	}
	return nil
}

var (
	errNoBackend = errors.New("gatehouse needs a backend to check passwords; add `backend local` or `backend ldap <url>`")
	backendName  = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
)

// backendNames are the names in use.
type backendNames []string

func (names *backendNames) add(kind, name string) (string, error) {
	name = cmp.Or(name, kind)
	switch {
	case !backendName.MatchString(name):
		return "", fmt.Errorf("the backend name %q must be up to 64 letters, digits, dots, hyphens or underscores", name)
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

// backendOption reads one backend. The name option is ours, and is taken out of
// the block before the guest module sees it.
func (a *App) backendOption() option {
	var names backendNames
	return func(d *caddyfile.Dispenser) error {
		kind, module, name, err := parseGuest(d, "backend", backendNamespace)
		if err != nil {
			return err
		}
		if _, err := names.add(kind.Text, name); err != nil {
			return errorAt(kind, err)
		}
		a.Backends = append(a.Backends, Backend{Name: name, SourceRaw: caddyconfig.JSONModuleObject(module, "kind", kind.Text, nil)})
		return nil
	}
}

func parseGuest(d *caddyfile.Dispenser, what, namespace string) (kind caddyfile.Token, _ caddyfile.Unmarshaler, name string, _ error) {
	var kinds []string
	for _, module := range caddy.GetModules(namespace) {
		kinds = append(kinds, module.ID.Name())
	}
	if !d.NextArg() || !slices.Contains(kinds, d.Val()) {
		return kind, nil, "", d.Errf("%s must be followed by one of %s", what, strings.Join(kinds, ", "))
	}
	kind = d.Token()

	guest := caddyfile.NewDispenser(d.NextSegment())
	guest.Next()
	guest.RemainingArgs()
	readName := text(&name)
	for guest.NextBlock(0) {
		if guest.Val() != "name" {
			guest.NextSegment()
			continue
		}
		if err := readName(guest); err != nil {
			return kind, nil, "", err
		}
		if guest.NextArg() {
			return kind, nil, "", guest.Err("name takes one word")
		}
		guest.DeleteN(2)
	}
	guest.Reset()
	guest.Next()
	module, err := caddyfile.UnmarshalModule(guest, namespace+"."+kind.Text)
	return kind, module, name, err
}

// errorAt gives an error the file and line of an earlier token.
func errorAt(token caddyfile.Token, err error) error {
	d := caddyfile.NewDispenser([]caddyfile.Token{token})
	d.Next()
	return d.WrapErr(err)
}
