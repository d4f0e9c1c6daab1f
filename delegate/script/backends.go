package script

import (
	"errors"
	"fmt"

	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

// backendsModule lets a script call the pipeline's other backends. A backend that is down
// fails the script, so that the script cannot mistake an outage for a refusal and try the
// next.
var backendsModule = sandbox.Module("backends", map[string]sandbox.Func{
	"names": backendNames, "authenticate": authenticateWith, "look_up": lookUpWith, "roles": rolesFrom,
})

func callOf(thread *starlark.Thread) (*call, delegate.Backends, error) {
	ctx, err := sandbox.Context(thread)
	if err != nil {
		return nil, delegate.Backends{}, err
	}
	c := *ctx.Value(callKey{}).(*call)
	c.ctx = ctx // with the script's time-out
	return &c, delegate.BackendsOf(ctx), nil
}

func backendNames(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	_, backends, err := callOf(thread)
	if err != nil {
		return nil, err
	}
	return sandbox.List(backends.Names()), starlark.UnpackArgs("", args, kwargs)
}

func authenticateWith(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	c, backends, err := callOf(thread)
	if err != nil {
		return nil, err
	}
	var name string
	attempt := c.attempt
	if err := starlark.UnpackArgs("", args, kwargs, "backend", &name, "username", &attempt.Username, "password", &attempt.Password); err != nil {
		return nil, err
	}
	sandbox.HideFrom(thread, attempt.Password)
	return answer(backends.Authenticate(c.ctx, name, attempt))
}

func lookUpWith(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	c, backends, err := callOf(thread)
	if err != nil {
		return nil, err
	}
	var name, id string
	if err := starlark.UnpackArgs("", args, kwargs, "backend", &name, "id", &id); err != nil {
		return nil, err
	}
	return answer(backends.LookUp(c.ctx, name, id))
}

func answer(user delegate.Properties, err error) (starlark.Value, error) {
	if refusal, ok := errors.AsType[*delegate.Refusal](err); ok {
		return &verdict{kind: rejected, refusal: *refusal, user: user}, nil
	}
	return &verdict{kind: accepted, user: user}, err
}

func rolesFrom(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	c, backends, err := callOf(thread)
	if err != nil {
		return nil, err
	}
	var name string
	var record *sandbox.Record
	if err := starlark.UnpackArgs("", args, kwargs, "backend", &name, "user", &record); err != nil {
		return nil, err
	}
	if record.Name != "user" && record.Name != "principal" {
		return nil, fmt.Errorf("got %s, want user", record.Name)
	}
	user, err := readUser(record.Fields)
	if err != nil {
		return nil, err
	}
	roles, err := backends.Roles(c.ctx, name, user)
	return sandbox.List(roles), err
}
