package login

import (
	"context"
	"errors"
	"fmt"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// DryRun is what a login would come to.
type DryRun struct {
	User delegate.Principal

	MaskedPhone string
	NextStep    string

	// Veto is the last hook's refusal, or failure, for a login that names no application.
	Veto error
}

// DryRun runs steps 2 to 7 and says what would follow. It writes no account and
// opens no session. Step 1 needs a browser's request, and is left out.
func (s *Service) DryRun(ctx context.Context, actor string, typed delegate.Credentials) (DryRun, error) {
	var b Browser
	attempt := b.attempt()
	attempt.Username, attempt.Password, attempt.Domain = typed.Username, typed.Password, typed.Domain
	result, err := s.authenticate(context.WithoutCancel(ctx), b, attempt)

	var dry DryRun
	if mustChange := delegate.ReasonOf(err) == delegate.PasswordChangeRequired; err == nil || mustChange {
		dry, err = s.foresee(ctx, result, mustChange)
	}
	event := audit.Event{Kind: audit.PasswordChecked, Username: typed.Username, Backend: result.Source, Actor: actor}
	if err != nil {
		event = event.Because(err)
	}
	s.Audit.Record(ctx, event)
	return dry, err
}

func (s *Service) foresee(ctx context.Context, result delegate.Result, mustChange bool) (DryRun, error) {
	a, err := s.Store.AccountByKey(ctx, result.Source, result.ID, "")
	if err != nil && !errors.Is(err, account.ErrNotFound) {
		return DryRun{}, err
	}
	p := s.newPending(Browser{}, a.ID, result)
	if mustChange {
		p.Expired = []byte{}
	}
	if _, err := s.Accounts.Holder(ctx, result, a.ID); err != nil {
		return DryRun{}, err
	}
	if err := s.vet(ctx, Browser{}, a, result); err != nil {
		return DryRun{}, err
	}
	p.Attempt.Username, p.Attempt.Domain = result.LoginName, result.Domain
	veto := s.Door.Admit(ctx, Browser{}.applicant(p.session(), admission.Predicting), admission.Application{})
	next, err := s.plan(ctx, &p)
	dry := DryRun{User: p.principal(), Veto: veto, NextStep: map[Step]string{
		AskFactor:      fmt.Sprint("prove a second factor: ", next.choices.List()),
		AskNewPassword: "change the password",
		AskEnrolment:   fmt.Sprint("enrol a second factor: ", next.choices.List()),
		Done:           "none; a session would begin",
	}[next.step]}
	if number, unreadable := s.Texts.parse(result.Phone); unreadable == nil {
		dry.MaskedPhone = number.Masked()
	} else if result.Phone != "" {
		dry.MaskedPhone = "unusable: " + unreadable.Error()
	}
	return dry, err
}
