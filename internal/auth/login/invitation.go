package login

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// LinkLife is how long an enrolment link works: over a weekend.
const LinkLife = 72 * time.Hour

// Invitee is whom an enrolment link is for. They may have no account yet.
type Invitee struct {
	Username  string `json:"username"`
	AccountID string `json:"account,omitempty"`
}

// Link allows one enrolment. It is worth nothing without the user's password.
type Link struct {
	Invitee
	Actor   string
	Expires time.Time
}

// LinkStore keeps each user's latest enrolment link.
type LinkStore interface {
	// PutLink ends the user's earlier ones.
	PutLink(ctx context.Context, link Link, hash secret.Digest) error

	// Links returns those that work: one user's, or all if the name is empty.
	Links(ctx context.Context, of Invitee, now time.Time) ([]Link, error)

	// CheckLink also reports whether the user's links of the first release have been ended.
	CheckLink(ctx context.Context, of Invitee, hash secret.Digest, now time.Time) (works, supersedes bool, _ error)

	SpendLink(ctx context.Context, hash secret.Digest, now time.Time) (bool, error)
	WithdrawLinks(ctx context.Context, of Invitee, now time.Time) error
}

// firstReleaseLinks holds those that were issued before an upgrade.
func (s *Service) firstReleaseLinks() onetime.Box[Invitee] {
	return onetime.Box[Invitee]{Kind: onetime.Invitation, Store: s.Store, Key: s.Key, Now: s.Now}
}

// linkHash is keyed, so that whoever can write to the store still cannot make a link.
func (s *Service) linkHash(token string) secret.Digest {
	return secret.Hash(s.Key.For("enrolment link", token).Tag())
}

// Invite returns the token of an enrolment link, which ends the user's earlier ones.
func (s *Service) Invite(ctx context.Context, user Invitee, actor string) (string, error) {
	token := secret.NewToken()
	return token, s.Store.PutLink(ctx, Link{user, actor, s.Now().Add(LinkLife)}, s.linkHash(token))
}

// Upgrade returns the method that an enrolment link should lead a user to add, or ""
// if their login would ask for one anyway.
func (s *Service) Upgrade(ctx context.Context, accountID string, user delegate.Properties) (session.Method, error) {
	have, err := s.inventory(ctx, accountID, user)
	better := s.offered(have).Without(session.SMS)
	if have.strong() {
		better = better.Without(session.TOTP) // they need no link for that
	}
	if err != nil || accountID == "" || !have.exist() || better == 0 {
		return "", err
	}
	return better.List()[len(better.List())-1], nil // an app where it is offered, as everyone can run one
}

func (s *Service) invited(ctx context.Context, p *pending) (bool, error) {
	if !secret.IsToken(p.Invitation) {
		return false, nil
	}
	works, superseded, err := s.Store.CheckLink(ctx, Invitee{p.User.Username, p.AccountID}, s.linkHash(p.Invitation), s.Now())
	if works || superseded || err != nil {
		return works && err == nil, err
	}
	found, err := s.firstReleaseLinks().Peek(ctx, p.Invitation)
	if errors.Is(err, onetime.ErrGone) {
		return false, nil
	}
	return err == nil && (found.AccountID == p.AccountID || found.AccountID == "" && found.Username == p.User.Username), err
}

func (s *Service) spendInvitation(ctx context.Context, p pending) error {
	if spent, err := s.Store.SpendLink(ctx, s.linkHash(p.Invitation), s.Now()); spent || err != nil {
		return err
	}
	_, err := s.firstReleaseLinks().Take(ctx, p.Invitation)
	if errors.Is(err, onetime.ErrGone) {
		return ErrOutOfStep
	} else if err != nil {
		return err
	}
	return s.Store.WithdrawLinks(ctx, Invitee{p.User.Username, p.AccountID}, s.Now())
}
