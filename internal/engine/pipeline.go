package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/local"
	"github.com/gatehouse-auth/gatehouse/internal/outage"
)

// Members are the holders of a privilege. They are never named by a role, which
// anyone who can create a group could give themselves.
type Members struct {
	// Users are account names, normalised.
	Users []string

	// Groups count in the default domain only: another domain's directory could
	// hold the same names.
	Groups []*ldap.DN
}

// Empty reports whether nobody is named.
func (m Members) Empty() bool { return len(m.Users) == 0 && len(m.Groups) == 0 }

func (m Members) hasGroup(group string) bool {
	if len(m.Groups) == 0 {
		return false
	}
	dn, err := ldap.ParseDN(group)
	return err == nil && slices.ContainsFunc(m.Groups, dn.EqualFold)
}

func (e *Engine) isMember(user delegate.Principal, m Members) bool {
	inDefaultDomain := len(e.config.Domains) == 0 || user.Domain() == e.config.Domains[0].Name
	return slices.Contains(m.Users, user.Username()) || inDefaultDomain && slices.ContainsFunc(user.Properties().Groups, m.hasGroup)
}

func (e *Engine) isAdministrator(user delegate.Principal) bool {
	return user.Source() == local.Name && slices.Contains(user.Properties().Groups, local.Administrators) || e.isMember(user, e.config.Admins)
}

// newPipeline gives the configured one what needs the store.
func (e *Engine) newPipeline() *delegate.Pipeline {
	pipeline := e.config.Pipeline
	pipeline.Sources = slices.Clone(pipeline.Sources)
	for i, source := range pipeline.Sources {
		if source.Name == local.Name {
			pipeline.Sources[i].Backend = local.Backend{Store: e.state.store}
		} else if life := e.config.OutageLogins[source.Name]; life > 0 {
			standIn := outage.Backend{Name: source.Name, Inner: source.Backend, Store: e.state.store, Now: e.config.Now, Life: life}
			pipeline.Sources[i].Backend, e.standIns = standIn, append(e.standIns, standIn)
		}
	}
	pipeline.KeepGroup = func(source, group string) bool {
		c := &e.config
		return source == local.Name || c.Admins.hasGroup(group) || c.Console.HelpDesk.hasGroup(group) || c.Console.ClientAdmins.hasGroup(group)
	}
	return &pipeline
}

// reviewOutagePasswords forgets the passwords that should no longer stand in.
func (e *Engine) reviewOutagePasswords(ctx context.Context) error {
	var errs []error
	var backends []string
	for _, standIn := range e.standIns {
		backends = append(backends, standIn.Name)
		errs = append(errs, standIn.Review(ctx, func(ctx context.Context, id string) (delegate.Properties, error) {
			return e.logins.Pipeline.Backends().LookUp(ctx, standIn.Name, id)
		}))
	}
	return errors.Join(append(errs, e.state.store.ForgetAllBut(ctx, backends))...)
}
