package login

import (
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
)

// Policy is what the operator asks of logins.
type Policy struct {
	admission.Terms

	// InvitationsOnly asks for an operator's link to enrol a first factor, and one
	// of a stronger kind than the user has.
	InvitationsOnly bool

	// TrustLife is how long a browser may stand in for a factor, if at all.
	TrustLife time.Duration

	// Drift is how many TOTP steps a phone's clock may be off by.
	Drift int
}
