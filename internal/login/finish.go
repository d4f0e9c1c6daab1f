package login

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/session"
)

// finish is steps 9 and 10 for a browser.
func (s *Service) finish(ctx context.Context, b Browser, p pending) (Status, error) {
	status := Status{Step: Done, Username: p.User.Username}
	if !p.StepsUp {
		if err := s.checkMaintenance(ctx, p.principal()); err != nil {
			return Status{}, err
		}
		if p.Proof.At.IsZero() { // another provider reports when it asked
			p.Proof.At = s.Now()
		}
		status.Set.Browser = s.Throttle.browserCookie(p.User.Source, p.User.Key)
	}
	var err error
	if status.Set.Session, err = s.issueCookie(ctx, b, p); err == nil {
		status.Session, err = s.Sessions.Find(ctx, status.Set.Session, b.Origin)
	}
	if err == nil {
		err = s.welcome(ctx, b, p, status.Session)
	}
	if err == nil {
		status.Set.Trust, err = s.trust(ctx, b, p)
	}
	if err != nil {
		return Status{}, abortedIfEnded(err)
	}
	return status, nil
}

func abortedIfEnded(err error) error {
	if errors.Is(err, session.ErrNone) {
		return delegate.Refuse(delegate.LoginAborted, "the account or its session was ended during the login")
	}
	return err
}

func (p *pending) session(b Browser) session.Session {
	return session.Session{Principal: p.principal(), Attempt: p.Attempt, Proof: p.Proof, Checked: p.Began, UserAgent: b.Request.UserAgent()}
}

// issueCookie carries on the browser's session if that is the same person's, so
// their other applications stay open.
func (s *Service) issueCookie(ctx context.Context, b Browser, p pending) (string, error) {
	opened, current := p.session(b), s.sessionOf(ctx, b, p.AccountID)
	switch {
	case p.Continues != "" && (current == nil || current.ID != p.Continues):
		return "", session.ErrNone
	case current == nil:
		return s.Sessions.Start(ctx, opened, b.Origin)
	case !p.StepsUp:
		opened.ID = current.ID
		if err := s.Store.RenewSession(ctx, &opened); err != nil {
			return "", err
		}
	}
	return s.Sessions.AddCookie(ctx, current.ID, b.Origin, p.Proof, b.Cookies.Session)
}

// sessionOf returns the browser's session if it is surely that account's, or nil.
func (s *Service) sessionOf(ctx context.Context, b Browser, accountID string) *session.Session {
	current, err := s.Sessions.Find(ctx, b.Cookies.Session, b.Origin)
	if err != nil || current.Principal.Subject() != accountID {
		return nil
	}
	return current
}

// welcome records a login. If the last hook fails, it ends the session that
// nobody has yet been given.
func (s *Service) welcome(ctx context.Context, b Browser, p pending, opened *session.Session) error {
	if !p.StepsUp {
		if err := s.afterIdentity(ctx, opened, p.Attempt); err != nil {
			return errors.Join(err, s.Sessions.EndByID(ctx, opened.ID))
		}
	}
	event := p.event(b, audit.Login)
	event.Detail = p.Proof.String()
	s.Audit.Record(ctx, event)
	return nil
}

// Admit is called when single sign-on is about to open an application or client
// to a session. The first time for each, it runs the last hook.
func (s *Service) Admit(ctx context.Context, current *session.Session, application string, address netip.Addr) error {
	if !s.hasAfterIdentity() {
		return nil
	}
	visited, err := s.Store.HasVisited(ctx, current.ID, application)
	if err == nil && !visited {
		attempt := current.Attempt
		attempt.Application, attempt.Address = application, address
		err = s.afterIdentity(ctx, current, attempt)
	}
	return s.failed(ctx, Browser{Application: application, Address: address}.event(current.Event("")), err)
}

func (s *Service) hasAfterIdentity() bool {
	return slices.ContainsFunc(s.Pipeline.Hooks, func(h delegate.Hooks) bool { return h.AfterIdentity != nil })
}

func (s *Service) afterIdentity(ctx context.Context, current *session.Session, attempt delegate.Attempt) error {
	if !s.hasAfterIdentity() {
		return nil
	}
	if err := s.Pipeline.AfterIdentity(ctx, attempt, current.Principal); err != nil {
		return err
	}
	return s.Store.MarkVisited(ctx, current.ID, attempt.Application)
}
