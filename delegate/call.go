package delegate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
)

// defaultTimeout leaves room for a backend to fail over between servers.
const defaultTimeout = 30 * time.Second

// Step is one call to a backend or hook, or a [Note] made during one.
type Step struct {
	// Number is the step's place in a login, from 1 to 10, or else 0.
	Number int

	// Name says what was called, and Source whose code that was.
	Name, Source string

	// Note is set for a [Note]. Otherwise Err is what the call returned, after Took.
	Note string
	Err  error
	Took time.Duration

	hook bool
}

// Failed reports whether the backend or hook could not do its work. It is false for a
// refusal, a pass, a deferral, and a call that the caller cancelled.
func (s Step) Failed() bool {
	_, deferred := errors.AsType[*Deferral](s.Err)
	_, badPassword := errors.AsType[*PolicyError](s.Err)
	return s.Err != nil && ReasonOf(s.Err) == "" && !deferred && !badPassword &&
		!errors.Is(s.Err, ErrPass) && !errors.Is(s.Err, ErrUnsupported) && !errors.Is(s.Err, context.Canceled)
}

func hookStep(number int, name string, hooks Hooks) Step {
	return Step{Number: number, Name: name, Source: hooks.Name, hook: true}
}

type traceKey struct{}

// WithTrace returns a context in which a [Pipeline] reports each step as it ends.
// The report may come from any goroutine, even after the call has returned.
func WithTrace(ctx context.Context, report func(Step)) context.Context {
	return context.WithValue(ctx, traceKey{}, report)
}

// Note adds a fact to the trace, if there is one, such as the server that a
// backend asked. It must hold no secret.
func Note(ctx context.Context, name, value string) { trace(ctx, Step{Name: name, Note: value}) }

func trace(ctx context.Context, step Step) {
	if report, ok := ctx.Value(traceKey{}).(func(Step)); ok {
		report(step)
	}
}

// call runs a backend's or hook's code in a goroutine of its own, so that it can
// neither hold a login past the time-out nor bring the process down.
func call[T any](ctx context.Context, p *Pipeline, step Step, run func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(withCaller(ctx, p, step), cmp.Or(p.Timeout, defaultTimeout))
	defer cancel()
	began := time.Now()

	type reply struct {
		value T
		err   error
	}
	replies := make(chan reply, 1)
	go func() {
		r := reply{err: errors.New("ended without an answer")}
		defer func() {
			if value := recover(); value != nil {
				r = reply{err: fmt.Errorf("panic: %v", value)}
			}
			replies <- r
		}()
		r.value, r.err = run(ctx)
	}()

	var r reply
	select {
	case r = <-replies:
	case <-ctx.Done():
		r.err = cause.Reword(ctx.Err(), "it had given no answer when the wait ended, after %s", time.Since(began).Round(time.Millisecond))
	}
	step.Err, step.Took = r.err, time.Since(began)
	trace(ctx, step)
	if p.Observe != nil {
		p.Observe(step)
	}

	switch {
	case r.err == nil || ReasonOf(r.err) != "":
	case step.hook:
		r.err = fmt.Errorf("hook %s of %s: %w", step.Name, step.Source, r.err)
	case errors.Is(r.err, ErrPass):
		// Hide ErrPass, or a hook that called this backend and returned its error would seem
		// to have passed.
		r.err = fmt.Errorf("backend %s gave no answer", step.Source)
	default:
		r.err = fmt.Errorf("backend %s: %w", step.Source, r.err)
	}
	return r.value, r.err
}

// ability returns the named source's backend as the optional interface T.
func ability[T any](p *Pipeline, name string) (T, error) {
	source, ok := p.source(name)
	able, isAble := source.Backend.(T)
	switch {
	case !ok:
		return able, Refuse(UnknownUser, "backend %s is not configured", name)
	case !isAble:
		return able, ErrUnsupported
	}
	return able, nil
}
