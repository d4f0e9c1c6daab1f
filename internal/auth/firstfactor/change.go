package firstfactor

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// ChangePassword checks that old holds the user's password, and replaces it. One that is
// not allowed yields a [messages.InputError]. The caller audits any other failure, and
// after a success calls [Checker.RevokeOldPassword].
func (c *Checker) ChangePassword(ctx context.Context, r Request, user Accepted, old delegate.Attempt, newPassword string) error {
	var checked delegate.Result
	err := c.Throttle.Password(ctx, c.throttled(ctx, r, old), func(limit delegate.Guard) (err error) {
		var right bool
		checked, right, err = c.Pipeline.CheckPassword(ctx, old, limit)
		if err == nil && (!right || checked.Source != user.User.Source || checked.ID != user.User.ID) {
			return delegate.Refuse(delegate.InvalidPassword, "the old password that was given for a change is wrong")
		}
		return err
	})
	if err != nil {
		return err
	}
	user.User.LoginName = checked.LoginName
	return c.change(ctx, r, user, old, newPassword)
}

// ChangeExpiredPassword is like ChangePassword, for the one in [Accepted.Expired]. It refuses
// if it turns out that the password cannot be changed here.
func (c *Checker) ChangeExpiredPassword(ctx context.Context, r Request, user Accepted, newPassword string) error {
	old := user.Attempt
	old.Password = string(user.Expired)
	return c.change(ctx, r, user, old, newPassword)
}

func (c *Checker) change(ctx context.Context, r Request, user Accepted, old delegate.Attempt, newPassword string) error {
	err := c.Pipeline.ChangePassword(ctx, old, user.User, newPassword, c.Throttle.AccountOnly(ctx, c.throttled(ctx, r, old)))
	if errors.Is(err, delegate.ErrUnsupported) && user.Expired != nil {
		return withAdvice(&delegate.Refusal{
			Reason: delegate.PasswordChangeRequired, Detail: "neither the backend nor a hook changes passwords", Message: user.ExpiredMessage,
		})
	} else if errors.Is(err, delegate.ErrUnsupported) {
		err = &delegate.PolicyError{Message: messages.English("password.cannot_change")}
	}
	event := user.Event(r, audit.PasswordChanged)
	if policy, ok := errors.AsType[*delegate.PolicyError](err); ok {
		event.Kind, event.Detail = audit.PasswordNotChanged, policy.Message
		c.Audit.Record(ctx, event)
		return messages.InputError{Message: messages.Recognize(policy.Message)}
	} else if err != nil {
		return err
	}
	c.Audit.Record(ctx, event)
	return nil
}

// RevokeOldPassword ends all that the old password opened, except the spared session, if any.
func (c *Checker) RevokeOldPassword(ctx context.Context, user Accepted, spared string) error {
	// Note the backend's own time for the change, or a re-check would take it for another.
	changed := c.Now()
	if found, err := c.Pipeline.LookUp(ctx, user.User); err == nil && found.PasswordChanged.After(user.User.PasswordChanged) {
		changed = found.PasswordChanged
	}
	return c.Store.PasswordChanged(ctx, user.AccountID, spared, changed, c.Now())
}
