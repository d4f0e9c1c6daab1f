package admin

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// ErrOwnAccount refuses what operators may not do to themselves.
const ErrOwnAccount = ForbiddenError("That could lock you out. Use your account page, ask another administrator, or use the command line.")

// SearchUsers is [Actions.SearchUsers], for the help desk.
func (op *Operator) SearchUsers(ctx context.Context, query UserQuery) (Page[User], error) {
	if err := op.Require(ctx, HelpDesk); err != nil {
		return Page[User]{}, err
	}
	page, err := op.actions.SearchUsers(ctx, query)
	for i := range page.Items {
		if page.Items[i].isOperator && !op.grants.Has(Administrator) {
			page.Items[i].hide()
		}
	}
	return page, err
}

// Backends names the backends, for the help desk.
func (op *Operator) Backends(ctx context.Context) ([]string, error) {
	if err := op.Require(ctx, HelpDesk); err != nil {
		return nil, err
	}
	return op.actions.Pipeline.SourceNames(), nil
}

// AttemptsAs returns the latest failed logins under exactly that name that belong
// to no account, for the help desk.
func (op *Operator) AttemptsAs(ctx context.Context, name string) ([]Event, error) {
	if err := op.Require(ctx, HelpDesk); err != nil || name == "" {
		return nil, err
	}
	page, err := op.actions.searchEvents(ctx, audit.Search{
		TypedNames: op.actions.spellings(name), Kinds: []string{string(audit.LoginRefused), string(audit.LoginUnavailable)}, Limit: recentEvents,
	})
	return page.Items, err
}

// Case is a [Profile] with what an operator may do about it.
type Case struct {
	Profile

	// Limit says why the operator may change nothing.
	Limit string

	allowed []UserAction
}

// May reports whether the operator may take an action on the user.
func (c Case) May(action UserAction) bool { return slices.Contains(c.allowed, action) }

// Case is [Actions.Profile], for the help desk.
func (op *Operator) Case(ctx context.Context, user string) (Case, error) {
	if err := op.Require(ctx, HelpDesk); err != nil {
		return Case{}, err
	}
	profile, err := op.actions.Profile(ctx, user)
	if err != nil {
		return Case{}, err
	}
	c := Case{Profile: profile}
	if limit := profile.operatorStatus.beyondHelpDesk(); limit != nil && !op.grants.Has(Administrator) {
		c.Limit = limit.Error()
		if profile.operatorStatus.isOperator() {
			c.hide()
			c.RecoveryCodes, c.TrustedBrowsers, c.NewPhone, c.OldPhone, c.Link = 0, 0, "", "", nil
			c.Obstacles = slices.DeleteFunc(c.Obstacles, func(o Obstacle) bool { return o.Remedy == IssueEnrolmentLink || o.Remedy == ApproveUserPhone })
			c.Sessions, c.Consents, c.Events, c.Enrolled, c.LastRefusal = nil, nil, nil, nil, nil
		}
		return c, nil
	}
	for name, action := range userActions {
		if op.grants.Has(action.grant) && (!action.locksOut || !op.is(profile.ID)) {
			c.allowed = append(c.allowed, name)
		}
	}
	return c, nil
}

func (op *Operator) is(accountID string) bool { return accountID == op.session.Principal.Subject() }

// changeUser comes before every change to a user. The change must then go by the
// account's id, since its name could pass to another.
func (op *Operator) changeUser(ctx context.Context, grant Grants, user string) (context.Context, account.Listed, error) {
	ctx, err := op.change(ctx, grant)
	if err != nil {
		return ctx, account.Listed{}, err
	}
	a, err := op.actions.find(ctx, user)
	if err != nil || op.grants.Has(Administrator) {
		return ctx, a, err
	}
	operatorStatus, err := op.actions.operatorStatusOf(ctx, a)
	if err != nil {
		return ctx, a, err
	}
	if why := operatorStatus.beyondHelpDesk(); why != nil {
		return ctx, a, op.refuseFor(ctx, a.User.Username, why)
	}
	return ctx, a, nil
}

// Do is [Actions.Do], for whoever holds the action's grant.
func (op *Operator) Do(ctx context.Context, action UserAction, user string) (string, error) {
	ctx, a, err := op.changeUser(ctx, action.Grant(), user)
	switch {
	case errors.Is(err, account.ErrNotFound) && (action == IssueEnrolmentLink || action == WithdrawEnrolmentLink) && op.grants.Has(Administrator):
		// The help desk may not: someone who has never logged in could be an administrator.
		return op.actions.Do(ctx, op.actor(), action, user)
	case err != nil:
		return "", err
	case userActions[action].locksOut && op.is(a.ID):
		return "", op.refuse(ctx, ErrOwnAccount)
	}
	return op.actions.Do(ctx, op.actor(), action, a.ID)
}

// ApproveNumber is [Actions.ApproveNumber], for the help desk.
func (op *Operator) ApproveNumber(ctx context.Context, user, shown string) error {
	ctx, a, err := op.changeUser(ctx, HelpDesk, user)
	if err == nil {
		_, err = op.actions.ApproveNumber(ctx, op.actor(), a.ID, cmp.Or(shown, "none")) // empty would approve any
	}
	return err
}

// Links is [Actions.Links], for administrators.
func (op *Operator) Links(ctx context.Context) ([]Link, error) {
	if err := op.Require(ctx, Administrator); err != nil {
		return nil, err
	}
	return op.actions.Links(ctx)
}

// AddUser is [Actions.AddUser], for administrators. It returns the account's id.
func (op *Operator) AddUser(ctx context.Context, request NewUser) (string, error) {
	ctx, err := op.change(ctx, Administrator)
	if err != nil {
		return "", err
	}
	return op.actions.addUser(ctx, op.actor(), request, false)
}

// EditUser is [Actions.EditUser], for administrators.
func (op *Operator) EditUser(ctx context.Context, edit UserEdit) error {
	ctx, a, err := op.changeUser(ctx, Administrator, edit.Username)
	if err != nil {
		return err
	}
	if op.is(a.ID) && a.Administrator && edit.Administrator != nil && !*edit.Administrator {
		return op.refuse(ctx, ErrOwnAccount)
	}
	edit.Username = a.ID
	return op.actions.EditUser(ctx, op.actor(), edit)
}

// SetPassword is [Actions.SetPassword], for administrators.
func (op *Operator) SetPassword(ctx context.Context, user, password string) error {
	ctx, a, err := op.changeUser(ctx, Administrator, user)
	if err != nil {
		return err
	}
	if op.is(a.ID) {
		return op.refuse(ctx, ErrOwnAccount)
	}
	return op.actions.SetPassword(ctx, op.actor(), a.ID, password)
}

// Sessions is [Actions.Sessions], for administrators.
func (op *Operator) Sessions(ctx context.Context, query SessionQuery) (Page[Session], error) {
	if err := op.Require(ctx, Administrator); err != nil {
		return Page[Session]{}, err
	}
	return op.actions.Sessions(ctx, query)
}

// EndSession is [Actions.EndSession], for the help desk.
func (op *Operator) EndSession(ctx context.Context, id string) error {
	if err := op.Require(ctx, HelpDesk); err != nil {
		return err
	}
	found, err := op.actions.findSession(ctx, id)
	if err != nil {
		return err
	}
	ctx, _, err = op.changeUser(ctx, HelpDesk, found.Principal.Subject())
	if err != nil {
		return err
	}
	return op.actions.EndSession(ctx, op.actor(), id)
}

// EndAllSessions is [Actions.EndAllSessions], for administrators.
func (op *Operator) EndAllSessions(ctx context.Context) error {
	ctx, err := op.change(ctx, Administrator)
	if err != nil {
		return err
	}
	return op.actions.EndAllSessions(ctx, op.actor())
}

// RevokeClient is [Actions.RevokeClient], for the help desk.
func (op *Operator) RevokeClient(ctx context.Context, user, clientID string) error {
	ctx, a, err := op.changeUser(ctx, HelpDesk, user)
	if err != nil {
		return err
	}
	return op.actions.RevokeClient(ctx, op.actor(), a.ID, clientID)
}
