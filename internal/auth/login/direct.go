package login

import (
	"context"
	"net/http"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// DirectLogin is a whole login in one request, with no pages.
type DirectLogin struct {
	Request     *http.Request
	Service     delegate.Service
	Application string
	Address     netip.Addr

	Username, Password string

	// OTP is a TOTP code, for a user who needs a second factor.
	OTP string

	Need session.Need

	// Expires is when the session ends.
	Expires time.Time
}

func (d DirectLogin) browser() Browser {
	return Browser{Request: d.Request, Service: d.Service, Application: d.Application, Address: d.Address, Need: d.Need}
}

// Direct runs a login that can ask no questions, and returns a detached session.
func (s *Service) Direct(ctx context.Context, d DirectLogin) (*session.Session, error) {
	ctx = context.WithoutCancel(ctx)
	b := d.browser()
	attempt, err := s.credentials(ctx, b, delegate.Credentials{Username: d.Username, Password: d.Password})
	if err != nil {
		return nil, err
	}
	began := s.Now()
	p, err := s.byPassword(ctx, b, attempt, "")
	if err != nil {
		return nil, err
	}

	var opened *session.Session
	if p.Expired != nil {
		err = &delegate.Refusal{Reason: delegate.PasswordChangeRequired} // audited already
	} else {
		opened, err = s.finishDirect(ctx, b, p, d)
		err = s.failed(ctx, p.event(b, ""), err)
	}
	if delegate.ReasonOf(err) != "" {
		s.holdBack(began) // or speed would tell that the password was right
	}
	return opened, err
}

func (s *Service) finishDirect(ctx context.Context, b Browser, p pending, d DirectLogin) (*session.Session, error) {
	p.Proof.At = s.Now()
	claimed := b.applicant(p.session(), admission.Entering)
	if d.OTP != "" {
		claimed.Proof = claimed.Proof.With(session.TOTP, s.Now())
	}
	// The door is asked first, so that no code is spent on a login that it cannot save.
	err := s.Door.Admit(ctx, claimed, admission.Application{Rule: admission.Asking(d.Need)})
	if _, lacking := admission.NeedOf(err); lacking {
		return nil, delegate.Refuse(delegate.AccessDenied, "the user needs a second factor, and none that will do was sent")
	} else if err != nil {
		return nil, err
	}
	if d.OTP != "" {
		factors, err := s.inventory(ctx, p.AccountID, p.User.Properties)
		if err == nil {
			err = s.Throttle.code(ctx, p.AccountID, func() error { return s.useTOTP(ctx, factors, d.OTP) })
		}
		if err != nil {
			return nil, err
		}
		p.Proof = claimed.Proof
	}
	return s.detach(ctx, b, p, d.Expires)
}

// detach is steps 9 and 10 for a login that has no browser.
func (s *Service) detach(ctx context.Context, b Browser, p pending, expires time.Time) (*session.Session, error) {
	opened, err := s.Sessions.Fork(ctx, p.sessionIn(b), expires)
	if err == nil {
		err = s.welcome(ctx, b, p, opened)
	}
	if err != nil {
		return nil, abortedIfEnded(err)
	}
	return opened, nil
}
