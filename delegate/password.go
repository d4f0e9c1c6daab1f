package delegate

import (
	"context"
	"errors"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// ChangePassword changes the password of an earlier result's user, through
// [Hooks.ChangePassword] or the backend's [PasswordChanger]. The caller must have verified
// the old password, which is in the attempt. The [Guard] limits any passwords that the
// hook or backend tries through [Backends].
func (p *Pipeline) ChangePassword(ctx context.Context, attempt Attempt, user Result, newPassword string, guard Guard) error {
	ctx = withGuard(ctx, guard)
	attempt.Username, attempt.Domain = user.LoginName, user.Domain
	if err := attempt.check(); err != nil {
		return err
	}
	switch {
	case newPassword == "":
		return &PolicyError{Message: messages.English("policy.empty")}
	case newPassword == attempt.Password:
		return &PolicyError{Message: messages.English("policy.unchanged")}
	case (Attempt{Username: attempt.Username, Password: newPassword}).check() != nil:
		return &PolicyError{Message: messages.English("policy.unusable")}
	}

	for _, hooks := range p.Hooks {
		if hooks.ChangePassword == nil {
			continue
		}
		_, err := call(ctx, p, hookStep(0, "change_password", hooks), func(ctx context.Context) (struct{}, error) {
			return struct{}{}, hooks.ChangePassword(ctx, attempt, user.clone(), newPassword)
		})
		if !errors.Is(err, ErrPass) {
			return err
		}
	}

	changer, err := ability[PasswordChanger](p, user.Source)
	if err != nil {
		return ErrUnsupported
	}
	_, err = call(ctx, p, Step{Name: "change_password", Source: user.Source}, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, changer.ChangePassword(ctx, user.ID, attempt, newPassword)
	})
	return err
}

// MayChangePassword reports whether a hook or the source might change the passwords of that
// source's users. If it does not, [Pipeline.ChangePassword] is sure to fail.
func (p *Pipeline) MayChangePassword(source string) bool {
	changer, err := ability[PasswordChanger](p, source)
	return err == nil && !Lacks(changer, ChangingPasswords) || slices.ContainsFunc(p.Hooks, func(h Hooks) bool { return h.ChangePassword != nil })
}
