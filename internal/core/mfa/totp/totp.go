// Package totp is the second factor of an authenticator app.
package totp

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/twofactor"
)

// Verifier implements [verifier.Verifier].
type Verifier struct {
	// Issuer is what the app calls this installation.
	Issuer string

	// Drift is how many time steps a phone's clock may be off by.
	Drift int
	Now   func() time.Time
}

// Load implements [verifier.Verifier].
func (v Verifier) Load(_ context.Context, user verifier.User) (verifier.Factors, error) {
	return apps{v, user.Enrolled}, nil
}

type apps struct {
	Verifier
	enrolled []verifier.Enrolled
}

func (a apps) Describe() verifier.Description {
	return verifier.Description{Exists: len(a.enrolled) > 0, Usable: len(a.enrolled) > 0, Enrollable: true}
}

func newKey(step verifier.Step) twofactor.TOTP {
	key := twofactor.NewTOTP()
	key.Key = step.Secret
	return key
}

func (a apps) Prompt(step verifier.Step) (verifier.Prompt, error) {
	if !step.Enrolling {
		return verifier.Prompt{}, nil
	}
	key := newKey(step)
	return verifier.Prompt{Key: key.KeyText(), KeyLink: key.URL(a.Issuer, step.Username)}, nil
}

func (apps) Fits(verifier.Step, verifier.Answer) verifier.Fit { return verifier.MayFit }

func (a apps) Verify(ctx context.Context, _ verifier.Step, answer verifier.Answer) error {
	for _, app := range a.enrolled {
		var key twofactor.TOTP
		if err := app.Read(&key); err != nil {
			return err
		}
		timeStep, err := key.Match(answer.Code, a.Now(), a.Drift)
		if errors.Is(err, twofactor.ErrWrongCode) {
			continue
		} else if err != nil {
			return err
		}
		unused, err := app.Advance(ctx, timeStep)
		if err == nil && !unused {
			return verifier.Wrong("the TOTP code has been used")
		}
		return err
	}
	return verifier.Wrong("the TOTP code is wrong")
}

// Enrol needs no limit on guesses, since the user has been shown the key.
func (a apps) Enrol(_ context.Context, step verifier.Step, answer verifier.Answer) (verifier.Enrolment, error) {
	key := newKey(step)
	timeStep, err := key.Match(answer.Code, a.Now(), a.Drift)
	if errors.Is(err, twofactor.ErrWrongCode) {
		err = verifier.Wrong("the TOTP code that confirms the enrolment is wrong")
	}
	return verifier.Enrolment{Data: key, Counter: timeStep}, err
}
