package admission

import (
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Asking is a rule that lets in every user who has proved enough.
type Asking session.Need

// Check implements [Rule].
func (Asking) Check(delegate.Service, *session.Session) error { return nil }

// Need implements [Rule].
func (a Asking) Need(func() time.Time) session.Need { return session.Need(a) }

// ErrLacksClientRole is the refusal of a [ClientRule].
var ErrLacksClientRole = &delegate.Refusal{Reason: delegate.NotAuthorized, Detail: "the user has none of the roles that may use this client"}

// ClientRule is the rule of an OAuth client.
type ClientRule struct {
	// The user needs one role from each of the lists that is not empty.
	Roles        [2][]string
	SecondFactor bool
}

// Check implements [Rule].
func (c ClientRule) Check(_ delegate.Service, user *session.Session) error {
	for _, roles := range c.Roles {
		// Every check of a token comes here, and as a rule a plain name settles it.
		if len(roles) > 0 && !slices.ContainsFunc(roles, user.Principal.HasRole) && !NewRoles(roles).Grant(user) {
			return ErrLacksClientRole
		}
	}
	return nil
}

// Need implements [Rule].
func (c ClientRule) Need(func() time.Time) session.Need {
	return session.Need{SecondFactor: c.SecondFactor}
}
