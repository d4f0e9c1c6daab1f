package admin

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

const (
	// operatorMemory is how long an account counts as an operator's after it opened
	// the console. A hook may give it a grant at some logins and not at others.
	operatorMemory = 30 * 24 * time.Hour

	backendPatience = 5 * time.Second
)

// Grants is a set of rights to the console.
type Grants uint8

// The grants. An administrator holds the other two as well.
const (
	HelpDesk Grants = 1 << iota
	ClientAdministrator
	everythingElse

	Administrator = HelpDesk | ClientAdministrator | everythingElse
)

// Has reports whether all of a grant is in the set.
func (g Grants) Has(grant Grants) bool { return g&grant == grant }

// Names lists the grants, for people.
func (g Grants) Names() []string {
	if g.Has(Administrator) {
		return []string{"administrator"}
	}
	names := []string{}
	if g.Has(HelpDesk) {
		names = append(names, "help desk")
	}
	if g.Has(ClientAdministrator) {
		names = append(names, "client administrator")
	}
	return names
}

// storedGrants returns a user's grants according to their stored account.
func (ac *Actions) storedGrants(a account.Listed) Grants {
	if a.Administrator {
		return Administrator
	}
	return ac.GrantsOf(delegate.Seal(a.ID, a.User))
}

// operatorStatus is what is known of whether an account is an operator's.
type operatorStatus struct {
	grants         Grants
	operatedLately bool

	// inDoubt is set if the backend could not tell of a group that gives a grant.
	inDoubt bool

	// current is the user as their backend has them now, or else as last seen.
	current delegate.Principal

	// answer is the backend's refusal or failure. It is nil too for one that cannot be asked.
	answer error
}

// operatorStatusOf does not trust the account's record alone: the user may have joined a
// group since they last logged in, or the configuration may have come to name it.
func (ac *Actions) operatorStatusOf(ctx context.Context, a account.Listed) (operatorStatus, error) {
	s := operatorStatus{grants: ac.storedGrants(a), current: delegate.Seal(a.ID, a.User), operatedLately: ac.Now().Sub(a.LastOperated) < operatorMemory}
	sessions, err := ac.Store.SessionsOf(ctx, a.ID)
	if err != nil {
		return s, err
	}
	for _, one := range ac.SessionManager.Live(sessions) {
		s.grants |= ac.GrantsOf(one.Principal)
	}
	if current, err := ac.askBackend(ctx, a.User); err == nil {
		s.current = delegate.Seal(a.ID, current)
		s.grants |= ac.GrantsOf(s.current)
	} else if !errors.Is(err, delegate.ErrUnsupported) {
		s.answer = err
	}
	s.inDoubt = ac.GrantsInDoubt(s.current)
	return s, nil
}

func (ac *Actions) askBackend(ctx context.Context, last delegate.Result) (delegate.Result, error) {
	ctx, cancel := context.WithTimeout(ctx, backendPatience)
	defer cancel()
	pipeline := ac.Pipeline
	current, err := pipeline.Recheck(ctx, delegate.Attempt{}, last)
	if err == nil || errors.Is(err, delegate.ErrUnsupported) || !slices.Contains(pipeline.Backends().Names(), last.Source) {
		return current, err
	}
	// A hook may have refused only because this attempt has no address or application. Ask
	// the backend alone.
	found, err := pipeline.Backends().LookUp(ctx, last.Source, last.ID)
	last.Groups, last.UnknownRoles = found.Groups, found.UnknownRoles
	return last, err
}

// isOperator reports whether the account is known to hold a grant.
func (s operatorStatus) isOperator() bool { return s.grants != 0 || s.operatedLately }

// beyondHelpDesk returns why the help desk may not change the account, or nil.
func (s operatorStatus) beyondHelpDesk() error {
	switch reason := delegate.ReasonOf(s.answer); {
	case s.isOperator():
		return ForbiddenError("This user can open the console, or did so in the last 30 days. Only an administrator can change their account.")
	case s.answer == nil && !s.inDoubt || reason == delegate.UnknownUser:
		return nil
	case reason != "":
		return ForbiddenError("The user's backend refuses them, and so does not say whether they are an administrator. Have that put right first, or ask an administrator.")
	}
	return ForbiddenError("The user's backend cannot be asked whether they are an administrator. Try again later, or ask an administrator.")
}

// secondFactor is what the console asks of every operator.
var secondFactor = session.Need{SecondFactor: true}
