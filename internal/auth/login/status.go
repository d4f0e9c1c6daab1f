package login

import (
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/twofactor"
	"github.com/gatehouse-auth/gatehouse/twofactor/passkey"
)

// Status is where a login stands.
type Status struct {
	Step     Step
	Username string

	// Method is the factor to ask for or enrol, and Choices are all those on offer.
	Method  session.Method
	Choices session.Methods

	// Optional is set if the visitor is logged in and asked for this step themselves.
	Optional bool

	// SteppingUp is set if the visitor is logged in, and a place asks for more.
	SteppingUp bool

	// TOTP is the key to enrol.
	TOTP twofactor.TOTP

	// PasskeyOptions are for the browser, as JSON.
	PasskeyOptions string

	Text TextStatus

	// TrustLife is how long the browser would be trusted, if that is on offer.
	TrustLife time.Duration

	// Since is set if the first factor was too old: it must be from this time or later.
	Since time.Time

	// Session is set when the step is [Done].
	Session *session.Session

	// RecoveryCodes are set once, by the login that made them.
	RecoveryCodes []string

	// Set holds the cookies that have a new value.
	Set Cookies
}

// TextStatus is how the latest text went.
type TextStatus struct {
	// Number is masked, and empty while the visitor is yet to give one.
	Number string

	// Typed is set if the visitor gave the number, and may give another.
	Typed bool

	// Waiting is set while there is a code to enter.
	Waiting bool

	// Digits is set if that code has no letters.
	Digits bool

	// Problem says why the latest one was not sent.
	Problem string
}

func (s *Service) describe(p pending, next plan) (Status, error) {
	status := Status{Step: next.step, Username: p.User.Username, Method: next.method, Choices: next.choices, Optional: p.Adding != ""}
	status.SteppingUp = p.StepsUp && !status.Optional
	if next.step == AskFactor && p.Trust.Tag != "" && p.Need.Since.IsZero() {
		status.TrustLife = s.Policy.TrustLife
	}
	var options []byte
	var err error
	switch {
	case next.method == session.TOTP && next.step == AskEnrolment:
		status.TOTP = p.TOTP
	case next.method == session.Passkey && next.step == AskEnrolment:
		options, err = s.Passkeys.CreationOptions(next.ceremony(&p))
	case next.method == session.Passkey:
		options, err = s.Passkeys.RequestOptions(next.ceremony(&p))
	case next.number(&p) != "":
		number := next.number(&p)
		status.Text = TextStatus{
			Number: number.Masked(), Typed: next.step == AskEnrolment && number == p.Text.Typed,
			Waiting: p.Text.Tag != "" && p.Text.Number == number, Digits: p.Text.Digits, Problem: p.Text.Problem,
		}
	}
	status.PasskeyOptions = string(options)
	return status, err
}

func (next plan) ceremony(p *pending) passkey.Ceremony {
	return passkey.Ceremony{UserID: p.AccountID, Username: p.User.Username, Credentials: next.factors.passkeys, Challenge: p.Challenge}
}
