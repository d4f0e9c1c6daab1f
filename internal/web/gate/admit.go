package gate

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Admit judges a caller, who is nil if nobody is logged in. It answers as
// [admission.Door.Admit] does, which decides for every user.
func (k *Keeper) Admit(ctx context.Context, c *Caller, rule *Rule, visit *site.Visit) error {
	switch {
	case c == nil:
		if err := rule.Check(delegate.Browser, nil); err != nil && !rule.TakesCredentials() {
			return err
		}
	case rule.Deny.includeToken(c):
		return delegate.Refuse(delegate.NotAuthorized, "a deny rule names the token's client or one of its scopes")
	case c.Session != nil:
		// An allow for a client or scope admits no user: any user can consent to those.
		return k.Logins.Door.Admit(ctx,
			admission.Applicant{Session: c.Session, Proof: c.Proof, Service: c.Service, Address: visit.Address},
			admission.Application{Name: string(visit.Origin), Rule: rule})
	case !rule.Allow.includeToken(c):
		return delegate.Refuse(delegate.NotAuthorized, "a client's own token is no user, and no allow rule names the client or one of its scopes")
	case c.Proof.Meets(rule.Need(k.Now)):
		return nil
	}
	return &admission.ProofError{Need: rule.Need(k.Now)}
}
