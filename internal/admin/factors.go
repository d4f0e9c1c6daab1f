package admin

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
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
		return ac.Throttle.Unlock(ctx, a)
	})
}

// ErrOtherNumber refuses to approve a number that the operator has not seen.
const ErrOtherNumber = local.InvalidError("Nothing was approved, because that is not the number that the backend now gives. Look at the user again.")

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
	have, err := ac.Auth.Factors.Load(ctx, a.ID, a.User.Properties)
	if err != nil {
		return "", err
	}
	phone := have.Phone()
	number := phone.Unconfirmed
	switch seen, _ := ac.Auth.Factors.Texts.Parse(expected); { // an unreadable one matches nothing
	case phone.Unreadable != nil:
		return "", invalid("Nothing was approved: %v.", phone.Unreadable)
	case number == "":
		return "", local.InvalidError("No new number awaits approval. One is seen at the user's next try at logging in.")
	case expected != "" && seen != number:
		return "", ErrOtherNumber
	}
	if err := phone.Approve(ctx); err != nil {
		return "", err
	}
	event := a.Event(audit.PhoneApproved)
	event.Detail = number.Masked()
	ac.record(ctx, actor, event)
	return string(number), nil
}
