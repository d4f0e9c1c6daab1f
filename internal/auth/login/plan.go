package login

import (
	"cmp"
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

const (
	// FreshLife is how recent a proof must be for a change to the account.
	FreshLife = 10 * time.Minute

	maxFactors = 20
)

// Step is what a login is waiting for.
type Step int

// The steps. An existing second factor comes before a forced password change,
// and a first enrolment after it.
const (
	AskPassword Step = iota
	AskFactor
	AskNewPassword
	AskEnrolment
	Done
)

// plan is a login's next step.
type plan struct {
	step Step

	// choices are the methods on offer, and method is the one to show.
	choices session.Methods
	method  session.Method

	factors inventory
}

// plan reads the account's factors afresh at every request, so a login that began
// before an enrolment cannot enrol past it. It refuses a login that has no way on.
func (s *Service) plan(ctx context.Context, p *pending) (plan, error) {
	need := s.Door.Need(p.Need, p.session())
	lacking := !p.Proof.FactorMeets(need)
	if !lacking && p.Expired == nil && p.Adding == "" {
		return plan{step: Done}, nil
	}
	factors, err := s.inventory(ctx, p.AccountID, p.User.Properties)
	if err != nil {
		return plan{}, err
	}
	ask := func(step Step, choices session.Methods) (plan, error) {
		next := plan{step: step, choices: choices, method: p.Chosen, factors: factors}
		if list := choices.List(); len(list) > 0 && !choices.Has(p.Chosen) {
			next.method = list[0]
		}
		return next, nil
	}

	accepted := factors.accepted(need.Methods)
	if lacking && accepted.Without(session.RecoveryCode) != 0 {
		return ask(AskFactor, accepted)
	}

	// What is left changes the account, which takes a fresh proof of all that it has.
	fresh := factors.freshNeed(p.Began)
	if !lacking && p.Adding == "" {
		fresh.Methods = factors.usable // any factor guards a forced password change
	} else if stricter := factors.needToChange(p.Adding, p.Began); p.Adding != "" && stricter.Methods != fresh.Methods {
		// A link stands in for the stronger factor, which may have been lost.
		if invited, err := s.invited(ctx, p); err != nil {
			return plan{}, err
		} else if !invited {
			fresh = stricter
		}
	}
	switch {
	case !p.Proof.At.IsZero() && !p.Proof.PasswordMeets(fresh):
		return ask(AskPassword, 0)
	case fresh.SecondFactor && fresh.Methods == 0:
		return plan{factors: factors}, factors.whyNoneWorks()
	case !p.Proof.FactorMeets(fresh):
		return ask(AskFactor, fresh.Methods)
	case p.Expired != nil:
		return ask(AskNewPassword, 0)
	}

	wanted := need.Methods
	if !lacking {
		wanted = session.MethodsOf(p.Adding)
	}
	choices, err := s.enrollable(ctx, p, factors, wanted)
	if err != nil {
		return plan{factors: factors}, err
	}
	p.Chosen = cmp.Or(p.Chosen, p.Adding, session.TOTP) // everyone has something that runs an app
	return ask(AskEnrolment, choices)
}

// whyNoneWorks refuses a user who has a factor and cannot prove it.
func (have inventory) whyNoneWorks() *delegate.Refusal {
	if have.hasPhone && have.unconfirmed != "" {
		return &delegate.Refusal{
			Reason:  delegate.AccessDenied,
			Detail:  "the phone number differs from the one that was pinned, and there is no other factor; an operator must approve it",
			Message: "Your phone number has changed. Ask your help desk to approve the new one.",
		}
	}
	detail := "the user has only passkeys, which need a url with a host name"
	if have.hasPhone {
		detail = "the user's phone number is gone or cannot be texted, and there is no other factor"
	}
	return &delegate.Refusal{
		Reason: delegate.AccessDenied, Detail: detail + "; put that right, or reset their factors",
		Message: "Your second factor cannot be used at the moment. Ask your help desk.",
	}
}

// enrollable returns which of the wanted methods the user may enrol.
func (s *Service) enrollable(ctx context.Context, p *pending, factors inventory, wanted session.Methods) (session.Methods, error) {
	choices := wanted & s.offered(factors)
	refuse := func(detail, message string) (session.Methods, error) {
		return 0, &delegate.Refusal{Reason: delegate.AccessDenied, Detail: detail, Message: message}
	}
	switch {
	case choices == 0 && wanted.Has(session.SMS):
		return refuse("SMS is the only second factor allowed, and the user has no usable phone number",
			"We have no mobile number at which to text you a code. Ask your help desk to add one.")
	case choices == 0:
		return refuse("no second factor that would do can be enrolled", "That kind of second factor cannot be added.")
	}
	free := choices
	for _, method := range choices.List() {
		if s.needsLink(p, factors, method) {
			free = free.Without(method)
		}
	}
	if choices&^free == 0 {
		return choices, nil
	}
	if invited, err := s.invited(ctx, p); err != nil || invited {
		return choices, err
	}
	switch {
	case free != 0:
		return free, nil
	case factors.strong():
		return refuse("the user came with no valid enrolment link, which a passkey needs",
			"You need a link from your help desk to set up a passkey.")
	case factors.exist():
		return refuse("the user has no app or passkey, and came with no valid enrolment link",
			"You need a link from your help desk to set up your first authenticator app or passkey.")
	}
	return refuse("the user has no second factor, and came with no valid enrolment link",
		"You need a link from your help desk to set up your second factor.")
}

// offered returns the methods that a user could add.
func (s *Service) offered(factors inventory) session.Methods {
	methods := s.Policy.Methods
	if len(factors.enrolled) >= maxFactors {
		return 0
	}
	if s.Passkeys == nil {
		methods = methods.Without(session.Passkey)
	}
	if factors.unconfirmed == "" && !s.Texts.SelfRegister {
		methods = methods.Without(session.SMS)
	}
	return methods
}

// number returns where this step's code goes, or "" if it needs none yet.
func (next plan) number(p *pending) sms.Number {
	switch {
	case next.method != session.SMS:
		return ""
	case next.step == AskFactor:
		return next.factors.number
	}
	return cmp.Or(next.factors.unconfirmed, p.Text.Typed)
}
