package engine

import (
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
)

// Members are the holders of a privilege. They are never named by a role, which
// anyone who can create a group could give themselves.
type Members struct {
	// Users are account names, normalised.
	Users []string

	// Groups are DNs as [dn.Key] returns them. They count in the default domain only:
	// another domain's directory could hold the same names.
	Groups []string
}

// Empty reports whether nobody is named.
func (m Members) Empty() bool { return len(m.Users) == 0 && len(m.Groups) == 0 }

func (m Members) hasGroup(group string) bool {
	return len(m.Groups) > 0 && slices.Contains(m.Groups, dn.Key(group))
}

func (e *Engine) isMember(user delegate.Principal, m Members) bool {
	return slices.Contains(m.Users, user.Username()) || e.inDefaultDomain(user) && slices.ContainsFunc(user.Properties().Groups, m.hasGroup)
}

func (e *Engine) isAdministrator(user delegate.Principal) bool {
	return user.Source() == local.Name && slices.Contains(user.Properties().Groups, local.Administrators) || e.isMember(user, e.config.Admins)
}

func (e *Engine) grantsOf(user delegate.Principal) (grants admin.Grants) {
	if e.isAdministrator(user) {
		return admin.Administrator
	}
	if e.isMember(user, e.config.Console.HelpDesk) {
		grants |= admin.HelpDesk
	}
	if e.isMember(user, e.config.Console.ClientAdmins) {
		grants |= admin.ClientAdministrator
	}
	return grants
}

func (e *Engine) grantsInDoubt(user delegate.Principal) bool {
	unknown := user.Properties().UnknownRoles
	anyGroup := slices.Contains(unknown, delegate.AnyRole) || slices.Contains(unknown, dn.AnyGroup)
	return e.inDefaultDomain(user) && slices.ContainsFunc([]Members{e.config.Admins, e.config.Console.HelpDesk, e.config.Console.ClientAdmins}, func(m Members) bool {
		return anyGroup && len(m.Groups) > 0 || slices.ContainsFunc(unknown, m.hasGroup)
	})
}

func (e *Engine) inDefaultDomain(user delegate.Principal) bool {
	return len(e.config.Domains) == 0 || user.Domain() == e.config.Domains[0].Name
}
