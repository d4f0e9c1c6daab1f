package login

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/session"
)

// invitationLife is how long an enrolment link works: over a weekend.
const invitationLife = 72 * time.Hour

// invitation allows one first enrolment. It names the user, who may have no
// account yet, and is worth nothing without their password.
type invitation struct {
	Username  string `json:"username"`
	AccountID string `json:"account,omitempty"`
}

func (s *Service) invitations() onetime.Box[invitation] {
	return onetime.Box[invitation]{Kind: "invitation", Life: invitationLife, Store: s.Store, Key: s.Key, Now: s.Now}
}

// Invite returns the token of an enrolment link. The account's id may be empty.
func (s *Service) Invite(ctx context.Context, username, accountID string) (string, error) {
	// It has no owner in the store, so that it survives a forced password change.
	return s.invitations().Put(ctx, "", invitation{username, accountID})
}

// withoutLink returns the methods that a user can enrol with no link. Where links are
// needed, a text buys nothing better than itself, or whoever took over the number
// could enter a place that refuses texts.
func (s *Service) withoutLink(have inventory) session.Methods {
	switch {
	case !s.Policy.InvitationsOnly || have.strong():
		return s.Policy.Methods
	case have.exist():
		return session.MethodsOf(session.SMS)
	}
	return 0
}

// Upgrade returns the method that an enrolment link should lead a user to add, or ""
// if their login would ask for one anyway.
func (s *Service) Upgrade(ctx context.Context, accountID string, user delegate.Properties) (session.Method, error) {
	have, err := s.inventory(ctx, accountID, user)
	better := s.offered(have).Without(session.SMS).List()
	if err != nil || accountID == "" || !have.exist() || have.strong() || len(better) == 0 {
		return "", err
	}
	return better[len(better)-1], nil // an app where it is offered, as everyone can run one
}

func (s *Service) invited(ctx context.Context, p *pending) (bool, error) {
	found, err := s.invitations().Peek(ctx, p.Invitation)
	if errors.Is(err, onetime.ErrGone) {
		return false, nil
	}
	return err == nil && (found.AccountID == p.AccountID || found.AccountID == "" && found.Username == p.User.Username), err
}

func (s *Service) spendInvitation(ctx context.Context, p pending) error {
	_, err := s.invitations().Take(ctx, p.Invitation)
	if errors.Is(err, onetime.ErrGone) {
		return ErrOutOfStep
	}
	return err
}
