package script

import (
	"errors"
	"fmt"
	"time"

	starlarktime "go.starlark.net/lib/time"
	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

var writableProperties = []string{
	"username", "full_name", "email", "comment", "roles", "unknown_roles", "phone", "phone_provider", "start_app", "start_path", "attributes",
}

func textProperties(user *delegate.Properties) map[string]*string {
	return map[string]*string{
		"id": &user.ID, "username": &user.Username, "full_name": &user.FullName, "email": &user.Email, "comment": &user.Comment,
		"phone": &user.Phone, "phone_provider": &user.PhoneProvider, "start_app": &user.StartApp, "start_path": &user.StartPath,
	}
}

func frozen[V starlark.Value](value V) V {
	value.Freeze()
	return value
}

func newUser(user delegate.Properties) *sandbox.Record {
	attributes := sandbox.Dict(user.Attributes, sandbox.List)
	fields := starlark.StringDict{"roles": sandbox.List(user.Roles), "groups": frozen(sandbox.List(user.Groups)), "attributes": attributes}
	fields["unknown_roles"], fields["password_changed"] = sandbox.List(user.UnknownRoles), starlark.None
	if !user.PasswordChanged.IsZero() {
		fields["password_changed"] = starlarktime.Time(user.PasswordChanged)
	}
	for name, text := range textProperties(&user) {
		fields[name] = starlark.String(*text)
	}
	return &sandbox.Record{Name: "user", Fields: fields, Writable: writableProperties}
}

func newPrincipal(principal delegate.Principal) *sandbox.Record {
	record := newUser(principal.Properties())
	record.Name = "principal"
	record.Fields["subject"] = starlark.String(principal.Subject())
	record.Fields["backend"] = starlark.String(principal.Source())
	record.Fields["domain"] = starlark.String(principal.Domain())
	return frozen(record)
}

// readUser is the reverse of newUser. Its errors begin with the field's name.
func readUser(fields starlark.StringDict) (user delegate.Properties, err error) {
	for name, text := range textProperties(&user) {
		if err := readText(fields[name], text); err != nil {
			return user, fmt.Errorf("%s: %w", name, err)
		}
	}
	for name, list := range map[string]*[]string{"roles": &user.Roles, "groups": &user.Groups, "unknown_roles": &user.UnknownRoles} {
		if fields[name] == starlark.None {
			continue
		}
		if *list, err = sandbox.Strings(fields[name]); err != nil {
			return user, fmt.Errorf("%s: %w", name, err)
		}
	}
	if user.Attributes, err = readAttributes(fields["attributes"]); err != nil {
		return user, fmt.Errorf("attributes: %w", err)
	}
	if user.PasswordChanged, err = readTime(fields["password_changed"]); err != nil {
		return user, fmt.Errorf("password_changed: %w", err)
	}
	return user, nil
}

// readTime also takes what JSON has in place of a time.
func readTime(value starlark.Value) (time.Time, error) {
	switch value := value.(type) {
	case starlark.NoneType:
		return time.Time{}, nil
	case starlarktime.Time:
		return time.Time(value), nil
	case starlark.Int:
		if seconds, ok := value.Int64(); ok {
			return time.Unix(seconds, 0), nil
		}
	case starlark.String:
		if at, err := time.Parse(time.RFC3339, string(value)); err == nil {
			return at, nil
		}
	}
	return time.Time{}, errors.New("want a time, whole Unix seconds, or text such as 2026-03-01T09:30:00Z")
}

// readText takes what JSON commonly has in place of a string: null, or a whole
// number such as an id.
func readText(value starlark.Value, text *string) error {
	switch value := value.(type) {
	case starlark.NoneType:
	case starlark.String:
		*text = string(value)
	case starlark.Int:
		*text = value.String()
	default:
		return fmt.Errorf("got %s, want string", value.Type())
	}
	return nil
}

func readAttributes(value starlark.Value) (attributes map[string][]string, _ error) {
	dict, ok := value.(*starlark.Dict)
	switch {
	case value == starlark.None, ok && dict.Len() == 0:
		return nil, nil
	case !ok:
		return nil, fmt.Errorf("got %s, want dict", value.Type())
	}
	attributes = map[string][]string{}
	for key, value := range dict.Entries() {
		name, ok := key.(starlark.String)
		if !ok {
			return nil, errors.New("each name must be a string")
		}
		var text string
		var err error
		switch {
		case value == starlark.None:
		case readText(value, &text) == nil:
			attributes[string(name)] = []string{text}
		default:
			if attributes[string(name)], err = sandbox.Strings(value); err != nil {
				return nil, fmt.Errorf("%s: %w, or one string", name, err)
			}
		}
	}
	return attributes, nil
}
