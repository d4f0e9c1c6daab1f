package session

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// Vouch ties a session to a login at another provider.
type Vouch struct {
	// Login is empty for a bearer token's session.
	Login string `json:"login,omitempty"`

	// Rules identifies the admit and role lines that the session was last held to.
	Rules string `json:"rules,omitempty"`
}

// Providers re-checks the sessions of other providers' users. A provider answers for one
// login at a time, and cannot be asked about an account.
type Providers interface {
	// Rules returns the present [Vouch.Rules] of a source, or "" if it is no provider.
	Rules(source string) string

	// Refresh fetches a login's claims again. It refuses if the provider has ended the login,
	// and returns [delegate.ErrUnsupported] if there is no refresh token.
	Refresh(ctx context.Context, loginID string) error

	// Apply holds the latest claims to the present rules and hooks. It does not ask the provider.
	Apply(ctx context.Context, s *Session) (delegate.Result, error)
}

// rulesFor returns the rules that a session must have been held to.
func (c *Checker) rulesFor(s *Session) string {
	if c.Providers == nil {
		return ""
	}
	return c.Providers.Rules(s.Principal.Source())
}

func (c *Checker) hasOldRules(s *Session) bool { return s.Vouch.Rules != c.rulesFor(s) }

func (c *Checker) isVouched(s *Session) bool { return s.Vouch != Vouch{} || c.rulesFor(s) != "" }

// applyRules holds a session to the rules of a new configuration. There is no grace period,
// since the provider is not needed, and the time of the last check stays.
func (c *Checker) applyRules(ctx context.Context, s Session) error {
	_, err, _ := c.running.Do("rules "+s.ID, func() (any, error) {
		ctx := context.WithoutCancel(ctx)
		_, goesOn, err := c.review(ctx, &s, delegate.Properties{}, nil, c.Now())
		if goesOn {
			err = c.Store.ConfirmAccount(ctx, s.Principal.Subject(), []Session{s}, c.Now())
		}
		return nil, err
	})
	return err
}
