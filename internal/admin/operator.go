package admin

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

const (
	// proofLife is how recent a login must be for a change. A form is shown only
	// while formTime of that is left, so that what is typed into it is not lost.
	proofLife = time.Hour
	formTime  = 15 * time.Minute

	// consoleActor goes before the name of an operator in the audit trail.
	consoleActor = "console:"
)

// ForbiddenError says, in sentences for an operator, why they may not do something.
type ForbiddenError string

func (e ForbiddenError) Error() string { return string(e) }

const errNoGrant = ForbiddenError("Your account may not use this part of the console.")

// Operator is a user of the console, for one request. The console reaches the
// actions through nothing else, and each method checks the grant that it needs.
//
// A method may return a [ForbiddenError], which has been audited, or a
// [*admission.ProofError], which asks for a new proof.
type Operator struct {
	actions *Actions
	session *session.Session
	address netip.Addr
	grants  Grants
}

// OperatorOf admits the user of a session to the console.
func (ac *Actions) OperatorOf(ctx context.Context, current *session.Session, from netip.Addr) (*Operator, error) {
	op := &Operator{actions: ac, session: current, address: from, grants: ac.GrantsOf(current.Principal)}
	err := ac.admitOperator(ctx, admission.InBrowser(current, from), op.grants)
	switch reason := delegate.ReasonOf(err); {
	case reason == delegate.ServiceDisabled && op.grants != 0:
		return nil, op.refuse(ctx, ForbiddenError("The configuration switches the console off."))
	case reason != "":
		return nil, op.refuse(ctx, ForbiddenError(cmp.Or(delegate.MessageOf(err), "Your account may not use the console.")))
	case err != nil:
		return nil, err
	}
	a, err := ac.find(ctx, current.Principal.Subject())
	if err == nil && ac.Now().Sub(a.LastOperated) > 24*time.Hour {
		err = ac.Store.MarkOperator(ctx, a.ID, ac.Now())
	}
	if err != nil {
		return nil, err
	}
	return op, nil
}

// OpensConsole reports whether the console would admit a user who proved all that it asks.
func (ac *Actions) OpensConsole(ctx context.Context, user admission.Applicant) bool {
	user.Stage = admission.Predicting
	return ac.admitOperator(ctx, user, ac.GrantsOf(user.Session.Principal)) == nil
}

func (ac *Actions) admitOperator(ctx context.Context, user admission.Applicant, grants Grants) error {
	user.Service = delegate.Console
	return ac.Auth.Door.Admit(ctx, user, admission.Application{Name: string(ac.Sites.Login()), Rule: consoleRule{admission.Asking(secondFactor), grants}})
}

// consoleRule admits whoever holds a grant.
type consoleRule struct {
	admission.Asking
	grants Grants
}

func (r consoleRule) Check(delegate.Service, *session.Session) error {
	if r.grants == 0 {
		return delegate.Refuse(delegate.NotAuthorized, "the user holds no right to the console")
	}
	return nil
}

// Username returns the operator's name.
func (op *Operator) Username() string { return op.session.Principal.Username() }

// Grants returns what the operator holds.
func (op *Operator) Grants() Grants { return op.grants }

// FormToken is known only to the pages of the operator's own session.
func (op *Operator) FormToken() string {
	return op.actions.Key.For("console form", op.session.ID).Tag()
}

func (op *Operator) actor() string { return consoleActor + op.Username() }

func (op *Operator) refuse(ctx context.Context, why error) error { return op.refuseFor(ctx, "", why) }

// refuseFor names the user or client that the operator meant to change, if any.
func (op *Operator) refuseFor(ctx context.Context, target string, why error) error {
	event := op.session.Event(audit.AccessRefused)
	event.Address, event.Application, event.Reason, event.Detail = op.address, string(delegate.Console), delegate.NotAuthorized, why.Error()
	if target != "" {
		event.Detail = "changing " + target + ": " + event.Detail
	}
	op.actions.Audit.Record(ctx, event)
	return why
}

// Require refuses an operator who lacks a grant.
func (op *Operator) Require(ctx context.Context, grant Grants) error {
	if !op.grants.Has(grant) {
		return op.refuse(ctx, errNoGrant)
	}
	return nil
}

// BeginChange is for the page that leads to a change.
func (op *Operator) BeginChange(ctx context.Context, grant Grants) error {
	if err := op.Require(ctx, grant); err != nil {
		return err
	}
	return op.requireProof(ctx, proofLife-formTime)
}

// requireProof asks for the same factors as a change to one's own account does, but
// accepts an older proof. A trusted browser is not enough, nor is a text if the user has a
// better factor.
func (op *Operator) requireProof(ctx context.Context, within time.Duration) error {
	ac, need := op.actions, secondFactor
	err := ac.Auth.SelfService.RequireFresh(ctx, op.session)
	if stale, ok := errors.AsType[*admission.ProofError](err); ok {
		need.Methods = stale.Need.Methods
	} else if problem, ok := errors.AsType[messages.InputError](err); ok {
		return op.refuse(ctx, ForbiddenError(problem.Error()))
	} else if err != nil {
		return err
	}
	need.Since = ac.Now().Add(-within)
	if !op.session.Proof.Meets(need) {
		return &admission.ProofError{Need: need}
	}
	return nil
}

// change comes before every change. It asks the backend about the operator, so that
// a grant that was taken away does not last until the session's next check.
func (op *Operator) change(ctx context.Context, grant Grants) (context.Context, error) {
	if err := op.Require(ctx, grant); err != nil {
		return ctx, err
	}
	if err := op.requireProof(ctx, proofLife); err != nil {
		return ctx, err
	}
	now, err := op.actions.SessionManager.Recheck(ctx, op.session.ID)
	if errors.Is(err, session.ErrNone) {
		return ctx, &admission.ProofError{Need: secondFactor}
	} else if err != nil {
		return ctx, err
	}
	op.grants &= op.actions.GrantsOf(now.Principal)
	return context.WithValue(ctx, addressKey{}, op.address), op.Require(ctx, grant)
}

// Overview is [Actions.Overview], for administrators.
func (op *Operator) Overview(ctx context.Context, period Period) (Overview, error) {
	if err := op.Require(ctx, Administrator); err != nil {
		return Overview{}, err
	}
	return op.actions.Overview(ctx, period)
}

// Logins is [Actions.LoginsState], for the help desk.
func (op *Operator) Logins(ctx context.Context) (LoginsState, error) {
	if err := op.Require(ctx, HelpDesk); err != nil {
		return LoginsState{}, err
	}
	return op.actions.LoginsState(ctx)
}

// SetLoginsDisabled is [Actions.SetLoginsDisabled], for administrators.
func (op *Operator) SetLoginsDisabled(ctx context.Context, disabled bool) error {
	ctx, err := op.change(ctx, Administrator)
	if err != nil {
		return err
	}
	return op.actions.SetLoginsDisabled(ctx, op.actor(), disabled)
}

// Events is [Actions.Events], for administrators.
func (op *Operator) Events(ctx context.Context, query EventQuery) (Page[Event], error) {
	if err := op.Require(ctx, Administrator); err != nil {
		return Page[Event]{}, err
	}
	return op.actions.Events(ctx, query)
}

// ExportEvents is [Actions.ExportEvents], for administrators.
func (op *Operator) ExportEvents(ctx context.Context, query EventQuery, format Format) (Export, error) {
	ctx, err := op.change(ctx, Administrator)
	if err != nil {
		return Export{}, err
	}
	return op.actions.ExportEvents(ctx, op.actor(), query, format)
}
