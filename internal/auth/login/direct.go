package login

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

// Direct runs logins that can ask no questions, such as HTTP Basic. Each returns a session
// that no browser holds, or a failure that it has audited.
type Direct struct{ Config }

// DirectRequest is a whole login in one request.
type DirectRequest struct {
	firstfactor.Request

	Username, Password string

	// OTP is a TOTP code, for a user who needs a second factor.
	OTP string

	Need session.Need

	// Expires is when the session ends.
	Expires time.Time
}

// ByPassword logs a user in with a password and, if one is needed, a code.
func (d *Direct) ByPassword(ctx context.Context, r DirectRequest) (*session.Session, error) {
	ctx = context.WithoutCancel(ctx)
	attempt, err := d.FirstFactor.Credentials(ctx, r.Request, delegate.Credentials{Username: r.Username, Password: r.Password})
	if err != nil {
		return nil, err
	}
	return d.byAttempt(ctx, r, attempt)
}

// ByHook logs in the user whose credentials a hook finds in a request. It returns
// [session.ErrNone] if no hook supplies any.
func (d *Direct) ByHook(ctx context.Context, r DirectRequest) (*session.Session, error) {
	ctx = context.WithoutCancel(ctx)
	attempt, err := d.FirstFactor.Credentials(ctx, r.Request, delegate.Credentials{})
	if err != nil || !attempt.Supplied {
		return nil, cmp.Or(err, session.ErrNone)
	}
	return d.byAttempt(ctx, r, attempt)
}

func (d *Direct) byAttempt(ctx context.Context, r DirectRequest, attempt delegate.Attempt) (*session.Session, error) {
	user, err := d.FirstFactor.ByPassword(ctx, r.Request, attempt)
	if err != nil {
		return nil, err
	}
	var opened *session.Session
	if user.Expired != nil {
		err = &delegate.Refusal{Reason: delegate.PasswordChangeRequired} // audited already
	} else {
		opened, err = d.afterPassword(ctx, r, user)
		err = d.Audit.Failed(ctx, user.Event(r.Request, ""), err)
	}
	// A quick refusal here would show that the password was right.
	d.FirstFactor.DelayRefusal(user.Began, err)
	return opened, err
}

func (d *Direct) afterPassword(ctx context.Context, r DirectRequest, user firstfactor.Accepted) (*session.Session, error) {
	user.Proof.At = d.Now()
	claimed := r.Applicant(user.Session(), admission.Entering)
	if r.OTP != "" {
		claimed.Proof = claimed.Proof.With(mfa.TOTP, d.Now())
	}
	// Ask the door first, so that no code is used up by a login that would fail anyway.
	err := d.Door.Admit(ctx, claimed, admission.Application{Rule: admission.Asking(r.Need)})
	if _, lacking := admission.NeedOf(err); lacking {
		return nil, delegate.Refuse(delegate.AccessDenied, "the user needs a second factor, and none that will do was sent")
	} else if err != nil {
		return nil, err
	}
	if r.OTP != "" {
		have, err := d.Factors.Load(ctx, user.AccountID, user.User.Properties)
		if err != nil {
			return nil, err
		}
		if _, err := have.VerifyCode(ctx, mfa.TOTP, r.OTP); err != nil {
			return nil, err
		}
		user.Proof = claimed.Proof
	}
	return d.open(ctx, r, user)
}

// ByProvider logs in the user of another provider's token. The session's proof is the
// token's, and the caller judges it.
func (d *Direct) ByProvider(ctx context.Context, r DirectRequest, vouched provider.Vouched) (*session.Session, error) {
	ctx = context.WithoutCancel(ctx)
	user, err := d.FirstFactor.ByProvider(ctx, r.Request, vouched)
	if err != nil {
		return nil, err
	}
	opened, err := d.open(ctx, r, user)
	return opened, d.Audit.Failed(ctx, user.Event(r.Request, ""), err)
}

func (d *Direct) open(ctx context.Context, r DirectRequest, user firstfactor.Accepted) (*session.Session, error) {
	wanted := user.Session()
	wanted.UserAgent = r.HTTP.UserAgent()
	opened, err := d.Sessions.Fork(ctx, wanted, r.Expires)
	if err == nil {
		err = d.admitNew(ctx, r.Request, opened, user.Attempt.Application)
	}
	if err != nil {
		return nil, abortedIfEnded(err)
	}
	d.recordLogin(ctx, r.Request, user)
	return opened, nil
}

// DryRun is what a login would come to.
type DryRun struct {
	User delegate.Principal

	MaskedPhone string
	NextStep    string

	// Veto is the after_identity hook's refusal, or failure, for a login that names no application.
	Veto error
}

// DryRun checks a password for an operator, and says what would follow. It saves no account
// and opens no session.
func (d *Direct) DryRun(ctx context.Context, actor string, typed delegate.Credentials) (DryRun, error) {
	r := firstfactor.Request{Actor: actor}
	user, err := d.FirstFactor.DryRun(ctx, r, typed)
	var dry DryRun
	if err == nil {
		dry, err = d.predict(ctx, user)
	}
	d.Audit.Checked(ctx, r, typed.Username, user, err)
	return dry, err
}

func (d *Direct) predict(ctx context.Context, user firstfactor.Accepted) (DryRun, error) {
	imagined := user.Session()
	veto := d.Door.Admit(ctx, firstfactor.Request{}.Applicant(imagined, admission.Predicting), admission.Application{})
	next, err := d.planner().plan(ctx, newPending(Request{}, user))
	if err == nil && next.choices == mfa.MethodsOf(mfa.SMS) && !d.mayText(user.User.PhoneProvider) {
		err = delegate.Refuse(delegate.AccessDenied, "SMS is the only second factor, and %v", sms.ErrNoProvider)
	}
	dry := DryRun{User: imagined.Principal, Veto: veto, NextStep: map[Step]string{
		AskSecondFactor: fmt.Sprint("prove a second factor: ", next.choices.List()),
		AskNewPassword:  "change the password",
		AskEnrolment:    fmt.Sprint("enrol a second factor: ", next.choices.List()),
		Done:            "none; a session would begin",
	}[next.step]}
	if number, unreadable := d.Factors.Texts.Choose(user.User.Properties, ""); number != "" {
		dry.MaskedPhone = number.Masked()
	} else if unreadable != nil {
		dry.MaskedPhone = "unusable: " + unreadable.Error()
	}
	return dry, err
}

// mayText reports whether a code might reach the users of a phone provider. A hook may
// deliver it itself.
func (d *Direct) mayText(provider string) bool {
	return sms.Reaches(d.Factors.Texts.Sender, provider) ||
		slices.ContainsFunc(d.FirstFactor.Pipeline.Hooks, func(h delegate.Hooks) bool { return h.SendToken != nil })
}
