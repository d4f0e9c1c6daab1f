package sandbox

import (
	"context"
	"errors"
	"fmt"
	"time"

	starlarktime "go.starlark.net/lib/time"
	"go.starlark.net/starlark"
	"go.starlark.net/syntax"

	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
)

const runKey = "gatehouse"

// run is the state of one call.
type run struct {
	ctx     context.Context
	script  *Script
	loading bool
	hidden  []string

	built, logged, requests, writes int
}

func runOf(thread *starlark.Thread) *run { return thread.Local(runKey).(*run) }

// Context returns the context of the call that a built-in runs in. It fails at a
// file's top level, which also runs when a configuration is merely validated.
func Context(thread *starlark.Thread) (context.Context, error) {
	r := runOf(thread)
	if r.loading {
		return nil, errors.New("this works only inside a function, not while the file is loaded")
	}
	return r.ctx, nil
}

// Call runs a function that the script defines. What it returns has passed
// [CheckSize]. An error names file and line, holds no secret, and wraps nothing,
// so it cannot be mistaken for a verdict. The arguments may still be in use after
// an error.
func (s *Script) Call(ctx context.Context, function string, args ...starlark.Value) (starlark.Value, error) {
	callee := s.functions[function]
	if callee == nil {
		return nil, fmt.Errorf("the script does not define %s", function)
	}
	return s.run(ctx, callee.Position(), func(thread *starlark.Thread) (starlark.Value, error) {
		value, err := starlark.Call(thread, callee, args, nil)
		if err != nil {
			return nil, err
		}
		if err := CheckSize(value); err != nil {
			return nil, fmt.Errorf("what %s returned: %w", function, err)
		}
		return value, nil
	})
}

// Errorf returns an error, like those of Call, about what a function returned.
func (s *Script) Errorf(ctx context.Context, function, format string, args ...any) error {
	return fmt.Errorf("%s: %s: %s", s.functions[function].Position(), function, s.Scrub(ctx, fmt.Sprintf(format, args...)))
}

// run gives the code a thread. The interpreter notices a time-out between steps
// and the built-ins watch the context, so no goroutine is left behind.
func (s *Script) run(ctx context.Context, start syntax.Position, code func(*starlark.Thread) (starlark.Value, error)) (value starlark.Value, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, s.options.Timeout, fmt.Errorf("it ran for more than %s", s.options.Timeout))
	defer cancel()

	r := &run{ctx: ctx, script: s}
	thread := &starlark.Thread{Print: printLine, OnMaxSteps: func(thread *starlark.Thread) {
		thread.Cancel(fmt.Sprintf("it took more than %d steps", s.options.MaxSteps))
	}}
	thread.SetLocal(runKey, r)
	thread.SetMaxExecutionSteps(uint64(s.options.MaxSteps)) //nolint:gosec // Load refuses a negative limit.
	starlarktime.SetNow(thread, func() (time.Time, error) { return s.options.Now(), nil })
	defer context.AfterFunc(ctx, func() { thread.Cancel(cause.Explain(context.Cause(ctx)).Error()) })()

	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v", value)
		}
		if err != nil {
			value, err = nil, r.describe(start, err)
		}
	}()
	value, err = code(thread)
	if err == nil {
		err = cause.Explain(context.Cause(ctx))
	}
	return value, err
}

// describe puts the innermost line first, and then the lines that led to it.
func (r *run) describe(start syntax.Position, err error) error {
	var lines []syntax.Position
	if failure, ok := errors.AsType[*starlark.EvalError](err); ok {
		for i := range failure.CallStack {
			if position := failure.CallStack.At(i).Pos; position.Line > 0 {
				lines = append(lines, position)
			}
		}
	}
	if len(lines) == 0 {
		lines = append(lines, start)
	}
	text := fmt.Sprintf("%s: %s", lines[0], r.scrub(err.Error()))
	for _, caller := range lines[1:min(len(lines), 6)] {
		text += fmt.Sprintf(", called from line %d", caller.Line)
	}
	return errors.New(text)
}
