package script

import (
	"context"
	"errors"

	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

// Backend is a script that checks passwords, supplies roles, or both. A method
// whose function the script lacks returns [delegate.ErrUnsupported].
type Backend struct{ file file }

// LoadBackend reads a file that defines one or more of:
//
//	def authenticate(attempt)
//	def look_up(id)
//	def roles(user)
//	def change_password(id, attempt, new_password)
func LoadBackend(path string, options Options) (*Backend, error) {
	f, err := load(path, []sandbox.Function{
		{Name: "authenticate", Params: []string{"attempt"}, Verdicts: refusingOr("accept", "use")},
		{Name: "look_up", Params: []string{"id"}, Verdicts: refusingOr("accept")},
		{Name: "roles", Params: []string{"user"}, Verdicts: refusingOr("accept")},
		{Name: "change_password", Params: []string{"id", "attempt", "new_password"}, Verdicts: refusingOr("changed", "reject_password")},
	}, options)
	if err != nil {
		return nil, err
	}
	return &Backend{f}, nil
}

// Authenticate implements [delegate.Backend]. A script that does not define it
// knows no names, so the next backend is asked.
func (b *Backend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	switch {
	case !b.file.script.Defines("authenticate"):
		return delegate.Properties{}, delegate.Refuse(delegate.UnknownUser, "the script checks no passwords")
	case attempt.Password == "":
		return delegate.Properties{}, errEmptyPassword()
	}
	return b.file.authenticate(ctx, attempt, false)
}

// errEmptyPassword refuses an empty password. A pipeline never sends one, but another
// caller might.
func errEmptyPassword() error {
	return delegate.Refuse(delegate.InvalidCredentials, "the password is empty")
}

// LookUp implements [delegate.Looker].
func (b *Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	if !b.file.script.Defines("look_up") {
		return delegate.Properties{}, delegate.ErrUnsupported
	}
	c := b.file.begin(ctx, "look_up", delegate.Attempt{})
	value, err := c.run(starlark.String(id))
	if err != nil {
		return delegate.Properties{}, err
	}
	if v := asVerdict(value); v.kind == accepted {
		return v.properties(), nil
	}
	return delegate.Properties{}, c.unexpected(value, "accept(...)")
}

// Roles implements [delegate.RoleSource].
func (b *Backend) Roles(ctx context.Context, user delegate.Properties) ([]string, error) {
	membership, err := b.Membership(ctx, user)
	if err == nil && len(membership.UnknownRoles) > 0 {
		return nil, errors.New("the script does not know all of the user's roles")
	}
	return membership.Roles, err
}

// Membership implements [delegate.MembershipSource].
func (b *Backend) Membership(ctx context.Context, user delegate.Properties) (none delegate.Membership, _ error) {
	if !b.file.script.Defines("roles") {
		return none, delegate.ErrUnsupported
	}
	c := b.file.begin(ctx, "roles", delegate.Attempt{})
	value, err := c.run(frozen(newUser(user)))
	if err != nil {
		return none, err
	}
	if v := asVerdict(value); v.kind == accepted {
		told := v.properties()
		return delegate.Membership{Roles: told.Roles, UnknownRoles: told.UnknownRoles}, nil
	}
	// None is an error, and not an empty list: a forgotten return would otherwise take a
	// user past a deny rule.
	roles, err := readList(value)
	if err != nil {
		return none, c.unexpected(value, "a list of strings, accept(roles = ..., unknown_roles = ...)")
	}
	return delegate.Membership{Roles: roles}, nil
}

// ChangePassword implements [delegate.PasswordChanger].
func (b *Backend) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	switch {
	case !b.file.script.Defines("change_password"):
		return delegate.ErrUnsupported
	case attempt.Password == "":
		return errEmptyPassword()
	case newPassword == "":
		return &delegate.PolicyError{Message: messages.English("policy.empty")}
	}
	c := b.file.begin(ctx, "change_password", attempt, newPassword)
	return c.changePassword(false, starlark.String(id), newAttempt(attempt), starlark.String(newPassword))
}

// Lacks implements [delegate.Partial]. Each ability is named after the function that has it.
func (b *Backend) Lacks(ability delegate.Ability) bool {
	return !b.file.script.Defines(string(ability))
}

// Close drops the script's idle connections. Calls still work, and the error is
// always nil.
func (b *Backend) Close() error {
	b.file.script.Close()
	return nil
}

var (
	_ delegate.Backend          = (*Backend)(nil)
	_ delegate.Looker           = (*Backend)(nil)
	_ delegate.MembershipSource = (*Backend)(nil)
	_ delegate.PasswordChanger  = (*Backend)(nil)
)
