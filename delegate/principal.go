package delegate

import (
	"slices"
)

// Principal is a user who has logged in. Nothing can change one: it shares no
// memory with what it was made from, and hands out only copies.
type Principal struct {
	subject string
	result  Result
	roles   []string // normalised and sorted
}

// Seal is step 9. The subject is the caller's own id for the account.
func Seal(subject string, result Result) Principal {
	result.Properties = result.clone()
	roles := make([]string, len(result.Roles))
	for i, role := range result.Roles {
		roles[i] = NormalizeName(role)
	}
	slices.Sort(roles)
	return Principal{subject: subject, result: result, roles: roles}
}

// Subject returns the account's id.
func (p Principal) Subject() string { return p.subject }

// Source returns the name of the backend or hook that vouches for the user.
func (p Principal) Source() string { return p.result.Source }

// Domain returns the name of the user's domain.
func (p Principal) Domain() string { return p.result.Domain }

// Username returns the name that applications receive.
func (p Principal) Username() string { return p.result.Username }

// HasRole reports whether the user has a role, in any letter case.
func (p Principal) HasRole(role string) bool {
	_, found := slices.BinarySearch(p.roles, NormalizeName(role))
	return found
}

// Properties returns a copy of the user's properties.
func (p Principal) Properties() Properties { return p.result.clone() }

// Result returns a copy of what was sealed.
func (p Principal) Result() Result {
	result := p.result
	result.Properties = result.clone()
	return result
}
