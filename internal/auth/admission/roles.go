package admission

import (
	"fmt"
	"slices"
	"unique"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Roles are the roles that a rule names. Each is a name, or a group's DN.
type Roles struct {
	names []string // normalised
	// groups are the keys of those that are DNs. Interning spares each session a copy.
	groups []unique.Handle[string]
}

// NewRoles returns a set in which letter case does not matter.
func NewRoles(written []string) Roles {
	var r Roles
	for _, role := range written {
		r.names = append(r.names, delegate.NormalizeName(role))
	}
	r.groups = groupKeys(written)
	return r
}

func groupKeys(texts []string) (keys []unique.Handle[string]) {
	for _, key := range dn.Keys(texts...) {
		keys = append(keys, unique.Make(key))
	}
	return keys
}

// Empty reports whether no role is named.
func (r Roles) Empty() bool { return len(r.names) == 0 }

func (r Roles) overlap(other Roles) bool {
	return slices.ContainsFunc(r.names, func(name string) bool { return slices.Contains(other.names, name) }) ||
		slices.ContainsFunc(r.groups, func(key unique.Handle[string]) bool { return slices.Contains(other.groups, key) })
}

// The keys of what is worked out once for each cached session.
type (
	heldKey     struct{}
	doubtfulKey struct{}
)

// Grant is for a rule that lets users in. It reports whether the user surely has one
// of the roles.
func (r Roles) Grant(user *session.Session) bool {
	if slices.ContainsFunc(r.names, user.Principal.HasRole) {
		return true
	}
	return len(r.groups) > 0 && r.overlap(*session.Memo(user, heldKey{}, func() Roles {
		p := user.Principal.Properties()
		return Roles{groups: groupKeys(slices.Concat(p.Groups, p.Roles))}
	}))
}

// Restrict is for a rule that keeps users out, or asks more of them. It also sees the
// roles that the option roles withholds. It fails if the answer depends on a role that
// the backend could not tell of.
func (r Roles) Restrict(user *session.Session) (bool, error) {
	if r.Empty() {
		return false, nil
	}
	if has := r.Grant(user); has || user.Principal.RolesComplete() {
		return has, nil
	}
	type doubtful struct{ withheld, unknown Roles }
	others := session.Memo(user, doubtfulKey{}, func() doubtful {
		result := user.Principal.Result()
		return doubtful{NewRoles(result.Withheld), NewRoles(result.UnknownRoles)}
	})
	if r.overlap(others.withheld) {
		return true, nil
	}
	if r.overlap(others.unknown) || slices.Contains(others.unknown.names, delegate.AnyRole) ||
		len(r.groups) > 0 && slices.Contains(others.unknown.names, dn.AnyGroup) {
		return false, fmt.Errorf("%s did not tell whether %s has one of the roles %q",
			user.Principal.Source(), user.Principal.Username(), r.names)
	}
	return false, nil
}
