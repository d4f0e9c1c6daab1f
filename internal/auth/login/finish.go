package login

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// finish opens the session of a login that has no step left, and returns its cookies.
func (f *Flow) finish(ctx context.Context, r Request, p *pending) (Status, error) {
	status := Status{Step: Done, Username: p.User.Username}
	if !p.StepsUp {
		// Maintenance may have begun since the first factor. Refuse now, before the browser's
		// present session is touched.
		if err := f.Door.Admit(ctx, r.Applicant(p.Session(), admission.Starting), admission.Application{}); err != nil {
			return Status{}, err
		}
		if p.Proof.At.IsZero() { // unless a provider or an earlier login has set it
			p.Proof.At = f.Now()
		}
		status.Set.Browser = f.FirstFactor.Browsers.Cookie(p.Accepted)
	}

	var err error
	status.Set.Session, err = f.issueCookie(ctx, r, p)
	if err == nil {
		status.Session, err = f.Sessions.Find(ctx, status.Set.Session, r.Origin)
	}
	if err == nil && !p.StepsUp {
		err = f.admitNew(ctx, r.Request, status.Session, p.Attempt.Application)
	}
	if err == nil {
		f.recordLogin(ctx, r.Request, p.Accepted)
		status.Set.Trust, err = f.Trusted.add(ctx, r, p)
	}
	// The codes come last, so that no failure leaves the user with codes that they never saw.
	if err == nil && p.OwesCodes {
		status.RecoveryCodes, err = f.Factors.IssueRecoveryCodes(ctx, p.AccountID, p.Proof.Strongest(p.Began))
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

// issueCookie continues the browser's session if it is the same user's, so that their
// other applications stay open. Otherwise it starts one.
func (f *Flow) issueCookie(ctx context.Context, r Request, p *pending) (string, error) {
	opened, current := p.Session(), f.sessionOf(ctx, r, p.AccountID)
	opened.UserAgent = r.HTTP.UserAgent()
	switch {
	case p.Continues != "" && (current == nil || current.ID != p.Continues):
		return "", session.ErrNone
	case current == nil:
		return f.Sessions.Start(ctx, *opened, r.Origin)
	case !p.StepsUp && !sameRights(current.Principal, opened.Principal):
		// A stolen cookie of the old session must not gain this login's roles.
		cookie, err := f.Sessions.Start(ctx, *opened, r.Origin)
		if err != nil {
			return "", err
		}
		return cookie, f.Sessions.EndByID(ctx, current.ID)
	case !p.StepsUp:
		opened.ID = current.ID
		if err := f.Store.RenewSession(ctx, opened); err != nil {
			return "", err
		}
	}
	return f.Sessions.AddCookie(ctx, current.ID, r.Origin, p.Proof, r.SessionCookie)
}

func sameRights(a, b delegate.Principal) bool {
	x, y := a.Result(), b.Result()
	return x.Username == y.Username && slices.Equal(x.Roles, y.Roles) && slices.Equal(x.Groups, y.Groups) &&
		slices.Equal(x.Withheld, y.Withheld) && slices.Equal(x.UnknownRoles, y.UnknownRoles) && maps.EqualFunc(x.Attributes, y.Attributes, slices.Equal)
}

// sessionOf returns the browser's session if it is surely that account's, or nil.
func (f *Flow) sessionOf(ctx context.Context, r Request, accountID string) *session.Session {
	current, err := f.Sessions.Find(ctx, r.SessionCookie, r.Origin)
	if err != nil || current.Principal.Subject() != accountID {
		return nil
	}
	return current
}

// admitNew asks the door about a session that nobody has been given yet, and ends it
// unless the door admits.
func (c *Config) admitNew(ctx context.Context, r firstfactor.Request, opened *session.Session, application string) error {
	if err := c.Door.Admit(ctx, r.Applicant(opened, admission.Finishing), admission.Application{Name: application}); err != nil {
		return errors.Join(err, c.Sessions.EndByID(ctx, opened.ID))
	}
	return nil
}

func (c *Config) recordLogin(ctx context.Context, r firstfactor.Request, user firstfactor.Accepted) {
	c.Audit.Record(ctx, user.LoginEvent(r))
}

// Admit asks the door before a browser's session is used to make another credential
// for an application, and audits a refusal.
func (f *Flow) Admit(ctx context.Context, current *session.Session, application string, from netip.Addr) error {
	err := f.Door.Admit(ctx, admission.InBrowser(current, from), admission.Application{Name: application})
	return f.Audit.Failed(ctx, firstfactor.Request{Application: application, Address: from}.Event(current.Event("")), err)
}
