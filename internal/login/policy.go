package login

import (
	"context"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/session"
)

// Policy is what the operator asks of logins.
type Policy struct {
	// Methods are the second factors that can be enrolled.
	Methods session.Methods

	// Everyone, or else whoever has one of Roles, needs a second factor everywhere.
	Everyone bool
	Roles    []string

	// InvitationsOnly asks for an operator's link to enrol a first factor, and a first app or passkey.
	InvitationsOnly bool

	// TrustLife is how long a browser may stand in for a factor, if at all.
	TrustLife time.Duration

	// Drift is how many TOTP steps a phone's clock may be off by.
	Drift int

	DisabledServices []delegate.Service

	// LoginsDisabled, or the same switch in the store, keeps out all but administrators.
	LoginsDisabled  bool
	IsAdministrator func(delegate.Principal) bool
}

// Need adds what is asked of a user everywhere to what one place asks.
func (p *Policy) Need(need session.Need, user delegate.Principal) session.Need {
	need.SecondFactor = need.SecondFactor || p.Everyone || slices.ContainsFunc(p.Roles, user.HasRole)
	if need.Methods == 0 {
		need.Methods = p.Methods | session.MethodsOf(session.RecoveryCode)
	}
	return need
}

// CheckService refuses a way in that is switched off.
func (p *Policy) CheckService(service delegate.Service) error {
	if slices.Contains(p.DisabledServices, service) {
		return delegate.Refuse(delegate.ServiceDisabled, "the service %s is switched off", service)
	}
	return nil
}

// checkMaintenance refuses all but administrators while logins are disabled.
func (s *Service) checkMaintenance(ctx context.Context, user delegate.Principal) error {
	disabled, err := s.Store.LoginsDisabled(ctx)
	if err == nil && (disabled || s.Policy.LoginsDisabled) && !s.Policy.IsAdministrator(user) {
		return &delegate.Refusal{Reason: delegate.LoginsDisabled}
	}
	return err
}
