package admin

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

// ResetFactors removes a user's second factors, so that they enrol again.
func (ac *Actions) ResetFactors(ctx context.Context, actor, username string) error {
	return ac.change(ctx, actor, username, audit.FactorsReset, func(a account.Account) error {
		if err := ac.Store.Revoke(ctx, a.ID, revocation.FactorsReset, "", ac.Now()); err != nil {
			return err
		}
		return ac.Logins.Throttle.Unlock(ctx, a)
	})
}

// ErrOtherNumber refuses to approve a number that the operator has not seen.
const ErrOtherNumber = local.InvalidError(login.ErrOtherNumber)

// ApprovePhone accepts the number that the user's backend last gave, and returns it.
func (ac *Actions) ApprovePhone(ctx context.Context, actor, user string) (string, error) {
	return ac.ApproveNumber(ctx, actor, user, "")
}

// ApproveNumber is like ApprovePhone, but approves no number other than the expected one.
func (ac *Actions) ApproveNumber(ctx context.Context, actor, user, expected string) (string, error) {
	a, err := ac.find(ctx, user)
	if err != nil {
		return "", err
	}
	number, err := ac.Logins.ApproveNumber(ctx, a.ID, a.User.Properties, expected)
	if problem, ok := errors.AsType[login.InputError](err); ok {
		return "", local.InvalidError(problem)
	} else if err != nil {
		return "", err
	}
	event := a.Event(audit.PhoneApproved)
	event.Detail = number.Masked()
	ac.record(ctx, actor, event)
	return string(number), nil
}
