package login

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// finish is steps 9 and 10 for a browser.
func (s *Service) finish(ctx context.Context, b Browser, p pending) (Status, error) {
	status := Status{Step: Done, Username: p.User.Username}
	if !p.StepsUp {
		// Maintenance may have begun since, and must leave a session that is carried on alone.
		if err := s.Door.Admit(ctx, b.applicant(p.session(), admission.Starting), admission.Application{}); err != nil {
			return Status{}, err
		}
		if p.Proof.At.IsZero() { // another provider reports when it asked
			p.Proof.At = s.Now()
		}
		status.Set.Browser = s.browserCookie(p.AccountID, p.BrowserGeneration, p.User, p.Attempt)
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
	// They come last, so that no failure leaves the user with codes that they never saw.
	if err == nil && p.OwesCodes {
		status.RecoveryCodes, err = s.issueRecoveryCodes(ctx, p.AccountID, p.Proof.Strongest(p.Began))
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

// session returns what the login would open.
func (p *pending) session() *session.Session {
	return &session.Session{Principal: p.principal(), Attempt: p.Attempt, Proof: p.Proof, Checked: p.Began}
}

func (p *pending) sessionIn(b Browser) *session.Session {
	opened := p.session()
	opened.UserAgent = b.Request.UserAgent()
	return opened
}

func (b Browser) applicant(user *session.Session, stage admission.Stage) admission.Applicant {
	return admission.Applicant{Session: user, Proof: user.Proof, Service: b.attempt().Service, Address: b.Address, Stage: stage}
}

// issueCookie carries on the browser's session if that is the same person's, so
// their other applications stay open.
func (s *Service) issueCookie(ctx context.Context, b Browser, p pending) (string, error) {
	opened, current := p.sessionIn(b), s.sessionOf(ctx, b, p.AccountID)
	switch {
	case p.Continues != "" && (current == nil || current.ID != p.Continues):
		return "", session.ErrNone
	case current == nil:
		return s.Sessions.Start(ctx, *opened, b.Origin)
	case !p.StepsUp && !sameRights(current.Principal, opened.Principal):
		// A copy of the session's other cookies must not gain what this login was given.
		cookie, err := s.Sessions.Start(ctx, *opened, b.Origin)
		return cookie, cmp.Or(err, s.Sessions.EndByID(ctx, current.ID))
	case !p.StepsUp:
		opened.ID = current.ID
		if err := s.Store.RenewSession(ctx, opened); err != nil {
			return "", err
		}
	}
	return s.Sessions.AddCookie(ctx, current.ID, b.Origin, p.Proof, b.Cookies.Session)
}

func sameRights(a, b delegate.Principal) bool {
	x, y := a.Result(), b.Result()
	return x.Username == y.Username && slices.Equal(x.Roles, y.Roles) && slices.Equal(x.Groups, y.Groups) &&
		slices.Equal(x.Withheld, y.Withheld) && slices.Equal(x.UnknownRoles, y.UnknownRoles) && maps.EqualFunc(x.Attributes, y.Attributes, slices.Equal)
}

// sessionOf returns the browser's session if it is surely that account's, or nil.
func (s *Service) sessionOf(ctx context.Context, b Browser, accountID string) *session.Session {
	current, err := s.Sessions.Find(ctx, b.Cookies.Session, b.Origin)
	if err != nil || current.Principal.Subject() != accountID {
		return nil
	}
	return current
}

// welcome records a login. If the door stays shut, it ends the session that
// nobody has yet been given.
func (s *Service) welcome(ctx context.Context, b Browser, p pending, opened *session.Session) error {
	if !p.StepsUp {
		applicant := b.applicant(opened, admission.Finishing)
		if err := s.Door.Admit(ctx, applicant, admission.Application{Name: p.Attempt.Application}); err != nil {
			return errors.Join(err, s.Sessions.EndByID(ctx, opened.ID))
		}
	}
	event := p.event(b, audit.Login)
	event.Detail = p.Proof.String()
	s.Audit.Record(ctx, event)
	return nil
}

// Admit asks the door before a browser's session is used to make another credential
// for an application, and audits a refusal.
func (s *Service) Admit(ctx context.Context, current *session.Session, application string, address netip.Addr) error {
	err := s.Door.Admit(ctx, admission.InBrowser(current, address), admission.Application{Name: application})
	return s.failed(ctx, Browser{Application: application, Address: address}.event(current.Event("")), err)
}
