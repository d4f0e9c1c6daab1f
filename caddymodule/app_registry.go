package caddymodule

import (
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate/remote"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
)

// RegistryOptions make this instance the backend of others.
type RegistryOptions struct {
	Members []RegistryMember `json:"members,omitempty"`
}

// RegistryMember is an instance that may check passwords here. Removing it withdraws its key.
type RegistryMember struct {
	Name string `json:"name"`

	// The secret that it shares with us: 32 characters or more.
	Key string `json:"key"`

	// The only domains that it may ask about. Default: all.
	Domains []string `json:"domains,omitempty"`
}

var errNoRegistrySite = errors.New("registry needs the option url, which says where members reach it")

func (o *RegistryOptions) parseMember(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return d.Err("member needs a name, as in: member berlin { key {env.BERLIN_KEY} }")
	}
	start, m := d.Token(), RegistryMember{Name: d.Val()}
	if err := (syntax.Block{"key": syntax.Text(&m.Key), "domains": syntax.List(&m.Domains, nil)}).Parse(d, "member"); err != nil {
		return err
	}
	if err := (remote.Key{Name: m.Name, Secret: m.Key}).Check(); err != nil && !placeholder.In(m.Key) {
		return syntax.ErrorAt(start, fmt.Errorf("member %s: %w", m.Name, err))
	}
	o.Members = append(o.Members, m)
	return nil
}

func (a *App) provisionRegistry() error {
	for _, m := range a.Registry.Members {
		if a.URL == "" {
			return errNoRegistrySite
		}
		member, err := a.resolveMember(m)
		if err != nil {
			return fmt.Errorf("member %s: %w", m.Name, err)
		}
		a.config.Members = append(a.config.Members, member)
	}
	return nil
}

func (a *App) resolveMember(m RegistryMember) (member engine.Member, err error) {
	member.Key.Name = m.Name
	member.Key.Secret, err = placeholder.Expand("key", m.Key)
	if err != nil {
		return member, err
	}
	if slices.ContainsFunc(a.config.Members, func(other engine.Member) bool {
		return other.Key.Name == m.Name || other.Key.Secret == member.Key.Secret
	}) {
		return member, errors.New("another member has the same name or key; each needs its own")
	}
	member.Domains, err = a.domainsNamed(m.Domains)
	if err != nil {
		return member, err
	}
	return member, member.Key.Check()
}
