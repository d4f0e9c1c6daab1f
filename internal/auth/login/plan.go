package login

import (
	"cmp"
	"context"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/enrolment"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Step is what a login is waiting for.
type Step int

// The steps. An existing second factor comes before a forced password change,
// and a first enrolment after it.
const (
	AskFirstFactor Step = iota
	AskSecondFactor
	AskNewPassword
	AskEnrolment
	Done
)

// plan is a login's next step.
type plan struct {
	step Step

	// choices are the methods on offer, and method is the one to show.
	choices mfa.Methods
	method  mfa.Method

	// have is nil if the user's factors did not matter.
	have *mfa.Inventory
}

func (next plan) factorStep(r Request, p *pending) mfa.Step {
	return mfa.Step{
		Enrolling: next.step == AskEnrolment, Choices: next.choices, Shown: next.method,
		Username: p.User.Username, Attempt: p.Attempt, Hostname: p.Origin.Hostname(), Event: p.Event(r.Request, ""), State: &p.State,
	}
}

// planner decides a login's next step. It changes nothing but the login that it is given.
type planner struct {
	door    *admission.Door
	factors *mfa.Service
	links   *enrolment.Links
}

func (c *Config) planner() planner { return planner{c.Door, c.Factors, c.Links} }

// plan returns the next step, or refuses a login that has no way on. It reads the user's
// factors at every request, so a login that began before an enrolment must prove that factor.
func (pl planner) plan(ctx context.Context, p *pending) (plan, error) {
	need := pl.door.Need(p.Need, p.Session())
	lacking := !p.Proof.SecondFactorMeets(need)
	if !lacking && p.Expired == nil && p.Adding == "" {
		return plan{step: Done}, nil
	}
	have, err := pl.factors.Load(ctx, p.AccountID, p.User.Properties)
	if err != nil {
		return plan{}, err
	}
	ask := func(step Step, choices mfa.Methods) (plan, error) {
		next := plan{step: step, choices: choices, have: have}
		if list := choices.List(); choices.Has(p.Chosen) {
			next.method = p.Chosen
		} else if len(list) > 0 {
			next.method = list[0]
		}
		return next, nil
	}
	if accepted := have.Accepted(need.Methods); lacking && accepted.Without(mfa.RecoveryCode) != 0 {
		return ask(AskSecondFactor, accepted)
	}

	// The remaining steps change the account, so they need a recent proof of both factors.
	fresh, err := pl.needToChange(ctx, p, have, lacking)
	switch {
	case err != nil:
		return plan{}, err
	case !p.Proof.At.IsZero() && !p.Proof.FirstFactorMeets(fresh):
		return ask(AskFirstFactor, 0)
	case fresh.SecondFactor && fresh.Methods == 0:
		return plan{have: have}, have.WhyUnusable()
	case !p.Proof.SecondFactorMeets(fresh):
		return ask(AskSecondFactor, fresh.Methods)
	case p.Expired != nil:
		return ask(AskNewPassword, 0)
	}

	wanted := need.Methods
	if !lacking {
		wanted = mfa.MethodsOf(p.Adding)
	}
	choices, err := pl.enrollable(ctx, p, have, wanted)
	if err != nil {
		return plan{have: have}, err
	}
	p.Chosen = cmp.Or(p.Chosen, p.Adding, mfa.DefaultEnrolment)
	return ask(AskEnrolment, choices)
}

// needToChange returns what a login must prove before it changes a password or enrols.
func (pl planner) needToChange(ctx context.Context, p *pending, have *mfa.Inventory, lacking bool) (session.Need, error) {
	need := p.Proof.NeedToChange(have, "", p.Began)
	if p.Adding == "" {
		if !lacking {
			need.Methods = have.Usable // any factor will do for a forced password change
		}
		return need, nil
	}
	stricter := p.Proof.NeedToChange(have, p.Adding, p.Began)
	if stricter.Methods == need.Methods {
		return need, nil
	}
	// An enrolment link takes the place of the stronger factor, which may have been lost.
	if linked, err := pl.hasLink(ctx, p); linked || err != nil {
		return need, err
	}
	return stricter, nil
}

// enrollable returns which of the wanted methods the user may enrol.
func (pl planner) enrollable(ctx context.Context, p *pending, have *mfa.Inventory, wanted mfa.Methods) (mfa.Methods, error) {
	choices := wanted & have.Addable()
	if choices == 0 {
		return 0, have.WhyNotAddable(wanted)
	}
	withoutLink := mfa.MethodsOf(slices.DeleteFunc(choices.List(), func(m mfa.Method) bool { return p.needsLink(have, m) })...)
	if withoutLink == choices {
		return choices, nil
	}
	if linked, err := pl.hasLink(ctx, p); err != nil || linked {
		return choices, err
	}
	refuse := func(detail, message string) (mfa.Methods, error) {
		return 0, &delegate.Refusal{Reason: delegate.AccessDenied, Detail: detail, Message: message}
	}
	switch {
	case withoutLink != 0:
		return withoutLink, nil
	case have.HasStrong():
		return refuse("the user came with no valid enrolment link, which a passkey needs", messages.English("link.needed_for_passkey"))
	case have.HasAny():
		return refuse("the user has no app or passkey, and came with no valid enrolment link", messages.English("link.needed_for_strong_factor"))
	}
	return refuse("the user has no second factor, and came with no valid enrolment link", messages.English("link.needed"))
}

// needsLink reports whether the login's own proof is too little to enrol a method.
func (p *pending) needsLink(have *mfa.Inventory, method mfa.Method) bool {
	return have.NeedsLink(method) || !p.Proof.SecondFactorMeets(p.Proof.NeedToChange(have, method, p.Began))
}

func (p *pending) linkUser() enrolment.User {
	return enrolment.User{Username: p.User.Username, AccountID: p.AccountID}
}

func (pl planner) hasLink(ctx context.Context, p *pending) (bool, error) {
	return pl.links.Valid(ctx, p.linkUser(), p.EnrolmentLink)
}
