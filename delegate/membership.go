package delegate

import (
	"context"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
)

// Membership holds the [Properties] that a user's groups come to.
type Membership struct {
	Roles, Groups, UnknownRoles []string
}

// MembershipSource is a [RoleSource] that also knows the DNs of a user's groups, or
// can say which roles it does not know.
type MembershipSource interface {
	RoleSource

	// Membership is what step 5 calls in place of Roles, and it refuses as that does.
	// Roles cannot say that a role is unknown, so it must fail instead.
	Membership(ctx context.Context, user Properties) (Membership, error)
}

// MembershipOf asks a source for all that it can tell of a user's groups.
func MembershipOf(ctx context.Context, source RoleSource, user Properties) (Membership, error) {
	if full, ok := source.(MembershipSource); ok {
		return full.Membership(ctx, user)
	}
	return rolesAlone(ctx, source, user)
}

func rolesAlone(ctx context.Context, source RoleSource, user Properties) (Membership, error) {
	roles, err := source.Roles(ctx, user)
	return Membership{Roles: roles}, err
}

// applyTo replaces the user's roles. A DN says whose group it is, so the groups of
// both backends count. Nothing else is taken for a group, since the local backend
// marks its administrators with a plain word there.
func (m Membership) applyTo(user Properties) Properties {
	user.Roles, user.Withheld = slices.Clone(m.Roles), nil
	user.Groups = slices.Compact(slices.Sorted(slices.Values(slices.Concat(user.Groups, onlyGroups(m.Groups)))))
	unknown := onlyGroups(user.UnknownRoles)
	if slices.Contains(user.UnknownRoles, "*") {
		unknown = append(unknown, dn.AnyGroup)
	}
	user.UnknownRoles = slices.Concat(unknown, m.UnknownRoles)
	return user
}

func onlyGroups(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return dn.Key(name) == "" })
}
