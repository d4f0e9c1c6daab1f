package delegate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Deferral is the error that [Use] returns.
type Deferral struct{ Source string }

func (d *Deferral) Error() string { return "handed to backend " + d.Source }

// Use is returned by a backend, or by [Hooks.Authenticate], to hand the attempt
// to the named backend. The account is then that backend's own, and is re-checked
// and throttled as any of its accounts is.
func Use(source string) error { return &Deferral{Source: source} }

// Backends lets a backend or hook ask the other backends of its pipeline.
type Backends struct {
	pipeline *Pipeline
	callers  []string // the backends that led to this call

	// guard is nil in a call that may try no password.
	guard  Guard
	trying bool // this call is made while a password is being tried
}

type backendsKey struct{}

// BackendsOf returns the backends of the pipeline that made a call with ctx.
func BackendsOf(ctx context.Context) Backends {
	b, _ := ctx.Value(backendsKey{}).(Backends)
	if b.pipeline == nil {
		b.pipeline = new(Pipeline)
	}
	return b
}

// Backends returns the pipeline's backends. [Backends.Authenticate] fails on the result,
// since no limit on guesses applies outside a login.
func (p *Pipeline) Backends() Backends { return Backends{pipeline: p} }

func withGuard(ctx context.Context, guard Guard) context.Context {
	return context.WithValue(ctx, backendsKey{}, Backends{guard: guard.run})
}

func withinTry(ctx context.Context) context.Context {
	b := BackendsOf(ctx)
	b.trying = true
	return context.WithValue(ctx, backendsKey{}, b)
}

func withCaller(ctx context.Context, p *Pipeline, step Step) context.Context {
	b := BackendsOf(ctx)
	b.pipeline = p
	if !step.hook {
		b.callers = append(slices.Clip(b.callers), step.Source)
	}
	return context.WithValue(ctx, backendsKey{}, b)
}

// Names lists the backends.
func (b Backends) Names() []string {
	names := make([]string, len(b.pipeline.Sources))
	for i, source := range b.pipeline.Sources {
		names[i] = source.Name
	}
	return names
}

// CheckUse returns why [Use] could not hand an attempt to a backend, or nil.
func (b Backends) CheckUse(source string) error {
	err := b.reach(source)
	if _, ok := b.pipeline.domainOf(source); err == nil && !ok {
		return fmt.Errorf("backend %s checks passwords for no domain; add it to the passwords of one", source)
	}
	return err
}

func (b Backends) reach(source string) error {
	if _, ok := b.pipeline.source(source); !ok {
		return fmt.Errorf("no backend is named %q; the backends are %s", source, strings.Join(b.Names(), ", "))
	}
	if slices.Contains(b.callers, source) {
		return fmt.Errorf("backend %s would be asking itself", source)
	}
	return nil
}

// Authenticate checks a password with one backend, under the same limits on guessing as
// the login itself. It works only within [Pipeline.Authenticate], [Pipeline.CheckPassword]
// and [Pipeline.ChangePassword], and fails anywhere else.
func (b Backends) Authenticate(ctx context.Context, source string, attempt Attempt) (Properties, error) {
	if b.guard == nil {
		return Properties{}, errors.New("no limit on guessing applies here; a password can be tried only in steps 2 to 7 of a login, or while changing one")
	}
	if err := errors.Join(b.reach(source), attempt.check()); err != nil {
		return Properties{}, err
	}
	result, err := b.pipeline.ask(ctx, source, attempt, b.guard)
	return result.Properties, err
}

// LookUp calls one backend's [Looker]. The Username is empty if that gives only an id.
func (b Backends) LookUp(ctx context.Context, source, id string) (Properties, error) {
	if err := b.reach(source); err != nil {
		return Properties{}, err
	}
	return b.pipeline.lookUp(ctx, source, id, "")
}

// Roles calls one backend's [RoleSource].
func (b Backends) Roles(ctx context.Context, source string, user Properties) ([]string, error) {
	if err := b.reach(source); err != nil {
		return nil, err
	}
	if user.Username == "" {
		return nil, errors.New("the user has no name by which to find their roles")
	}
	membership, err := b.pipeline.rolesFrom(ctx, source, user, rolesAlone)
	return slices.Clone(membership.Roles), err
}
