package script

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

// kind is the name of the built-in that makes a verdict.
type kind string

const (
	accepted         kind = "accept"
	rejected         kind = "reject"
	down             kind = "unavailable"
	deferred         kind = "use"
	supplied         kind = "credentials"
	passwordChanged  kind = "changed"
	passwordRejected kind = "reject_password"
)

// verdict is what a function decides. It never changes, so a script can keep one
// in a global.
type verdict struct {
	kind        kind
	user        delegate.Properties
	refusal     delegate.Refusal
	credentials delegate.Credentials
	text        string
}

// asVerdict returns a verdict of no kind for any other value.
func asVerdict(value starlark.Value) *verdict {
	if v, ok := value.(*verdict); ok {
		return v
	}
	return new(verdict)
}

// properties returns a copy, since the verdict may serve other logins too.
func (v *verdict) properties() delegate.Properties {
	user := v.user
	user.Roles, user.Groups, user.Attributes = slices.Clone(user.Roles), slices.Clone(user.Groups), maps.Clone(user.Attributes)
	user.UnknownRoles, user.Withheld = slices.Clone(user.UnknownRoles), slices.Clone(user.Withheld)
	for name, values := range user.Attributes {
		user.Attributes[name] = slices.Clone(values)
	}
	return user
}

func (*verdict) IsVerdict()             {}
func (*verdict) Freeze()                {}
func (*verdict) Type() string           { return "verdict" }
func (*verdict) Hash() (uint32, error)  { return 0, errors.New("unhashable type: verdict") }
func (*verdict) AttrNames() []string    { return []string{"ok", "reason", "user"} }
func (v *verdict) String() string       { return string(v.kind) + "(...)" }
func (v *verdict) Truth() starlark.Bool { return v.kind == accepted }

func (v *verdict) Attr(name string) (starlark.Value, error) {
	switch {
	case name == "ok":
		return v.Truth(), nil
	case name == "reason":
		return starlark.String(v.refusal.Reason), nil
	case name != "user":
		return nil, nil
	case v.kind == accepted || v.refusal.Reason == delegate.PasswordChangeRequired:
		return frozen(newUser(v.user)), nil
	}
	// Not None, which accept() could take for a user with no properties.
	return nil, fmt.Errorf("%s has no user; test its .ok first", v)
}

func accept(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	fields := newUser(delegate.Properties{}).Fields
	if len(args) > 0 {
		base, ok := args[0].(*sandbox.Record)
		if !ok || base.Name != "user" || len(args) > 1 {
			return nil, errors.New(`name each property, as in accept(username = "ann", roles = ["staff"])`)
		}
		fields = maps.Clone(base.Fields)
	}
	var password string
	for _, pair := range kwargs {
		name, value := string(pair[0].(starlark.String)), pair[1]
		switch {
		case name == "password":
			if err := readText(value, &password); err != nil {
				return nil, fmt.Errorf("password: %w", err)
			}
			sandbox.HideFrom(thread, password)
		case name == "id" || name == "password_changed" || slices.Contains(writableProperties, name):
			fields[name] = value
		default:
			return nil, fmt.Errorf("there is no property %s; they are id, password, password_changed, %s", name, strings.Join(writableProperties, ", "))
		}
	}
	if err := sandbox.CheckSize(&sandbox.Record{Fields: fields}); err != nil {
		return nil, err
	}
	user, err := readUser(fields)
	user.Password = password
	return &verdict{kind: accepted, user: user}, err
}

func checkReason(reason string) error {
	if !delegate.Reason(reason).Known() {
		return fmt.Errorf("%q is not a reason; write one such as invalid_password, unknown_user or access_denied, "+
			"and put free text in detail", reason)
	}
	return nil
}

func reject(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var reason, detail, message string
	var user *verdict
	err := starlark.UnpackArgs("", args, kwargs, "reason", &reason, "detail??", &detail, "message??", &message, "user?", &user)
	if err != nil {
		return nil, err
	}
	v := &verdict{kind: rejected, refusal: delegate.Refusal{Reason: delegate.Reason(reason), Detail: sandbox.ScrubDetail(thread, detail), Message: message}}
	if user != nil {
		if user.kind != accepted || v.refusal.Reason != delegate.PasswordChangeRequired {
			return nil, errors.New("user takes accept(...), and goes only with password_change_required")
		}
		v.user = user.user
	}
	return v, checkReason(reason)
}

func unavailable(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	detail := "no detail given"
	err := starlark.UnpackArgs("", args, kwargs, "detail??", &detail)
	return &verdict{kind: down, text: sandbox.Scrub(thread, detail)}, err
}

func use(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	v := &verdict{kind: deferred}
	if err := starlark.UnpackArgs("", args, kwargs, "backend", &v.text); err != nil {
		return nil, err
	}
	if len(v.text) > 64 {
		return nil, errors.New("that is too long for the name of a backend")
	}
	return v, nil
}

func credentials(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var c delegate.Credentials
	var password starlark.Value
	if err := starlark.UnpackArgs("", args, kwargs, "username", &c.Username, "password?", &password, "domain??", &c.Domain); err != nil {
		return nil, err
	}
	if password != nil {
		// An empty password from the user must not be taken for the hook's choice to supply
		// none.
		c.Password, _ = starlark.AsString(password)
		if c.Password == "" {
			return &verdict{kind: rejected, refusal: delegate.Refusal{Reason: delegate.InvalidCredentials, Detail: "the supplied password is empty"}}, nil
		}
		sandbox.HideFrom(thread, c.Password)
	}
	return &verdict{kind: supplied, credentials: c}, nil
}

func changed(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	return &verdict{kind: passwordChanged}, starlark.UnpackArgs("", args, kwargs)
}

func rejectPassword(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var message string
	err := starlark.UnpackArgs("", args, kwargs, "message", &message)
	message = sandbox.Scrub(thread, message)
	if message == sandbox.Withheld {
		message = messages.English("policy.not_allowed")
	}
	return &verdict{kind: passwordRejected, text: message}, err
}

var _ sandbox.Verdict = (*verdict)(nil)
