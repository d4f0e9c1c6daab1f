package delegate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// defaultTimeout leaves room for a backend to fail over between servers.
const defaultTimeout = 30 * time.Second

// Source is a backend under the name that its accounts are filed by.
type Source struct {
	Name    string
	Backend Backend
}

// Pipeline asks backends about a login. A backend that errs, hangs, panics or
// returns nonsense yields "could not check".
type Pipeline struct {
	// Sources are asked in order, each only if those before it do not know the
	// name. An outage therefore never hands a name to another backend.
	Sources []Source

	// Owner, if set, returns the source that a normalised name is known to
	// belong to, or "". That source is asked first, so its users can log in
	// while one listed before it is down.
	Owner func(ctx context.Context, username string) (string, error)

	// Timeout bounds each call to a backend. Default: 30 seconds.
	Timeout time.Duration
}

// Result is what a [Pipeline] found out. After a refusal it holds as much as
// was known by then.
type Result struct {
	// Source names the backend that answered.
	Source string

	// Key is that of the [Candidate] whose password was tried.
	Key string

	Properties
}

// Guard surrounds each try of a password, to limit guesses. It returns the
// error of try, or one of its own without calling try.
type Guard func(source, key string, try func() error) error

// Authenticate checks a name and password. The guard may be nil.
func (p *Pipeline) Authenticate(ctx context.Context, attempt Attempt, guard Guard) (Result, error) {
	if err := attempt.check(); err != nil {
		return Result{}, err
	}
	if guard == nil {
		guard = func(_, _ string, try func() error) error { return try() }
	}
	sources, err := p.sourcesFor(ctx, NormalizeName(attempt.Username))
	if err != nil {
		return Result{}, err
	}
	unknown := Refuse(UnknownUser, "no backend is configured")
	for _, source := range sources {
		result, err := p.ask(ctx, source, attempt, guard)
		if ReasonOf(err) != UnknownUser {
			return result, err
		}
		unknown = err
	}
	return Result{}, unknown
}

func (p *Pipeline) sourcesFor(ctx context.Context, username string) ([]Source, error) {
	if p.Owner == nil || len(p.Sources) < 2 {
		return p.Sources, nil
	}
	owner, err := p.Owner(ctx, username)
	if err != nil {
		return nil, err
	}
	i := p.index(owner)
	if i <= 0 {
		return p.Sources, nil
	}
	return slices.Concat(p.Sources[i:i+1], p.Sources[:i], p.Sources[i+1:]), nil
}

func (p *Pipeline) index(source string) int {
	return slices.IndexFunc(p.Sources, func(s Source) bool { return s.Name == source })
}

func (p *Pipeline) ask(ctx context.Context, source Source, attempt Attempt, guard Guard) (Result, error) {
	result := Result{Source: source.Name}
	candidate, err := p.find(ctx, source, attempt)
	if err != nil {
		return result, err
	}
	result.Key = candidate.Key

	var found Properties
	tried := false
	err = guard(source.Name, candidate.Key, func() (err error) {
		found, err = call(ctx, p, source.Name, candidate.Verify)
		tried = err == nil || ReasonOf(err) == PasswordChangeRequired
		return err
	})
	if err != nil && ReasonOf(err) != PasswordChangeRequired {
		return result, err
	}
	if !tried {
		return result, errors.New("the guard accepted a password that the backend did not")
	}
	found.Username = cmp.Or(found.Username, attempt.Username)
	var invalid error
	if result.Properties, invalid = found.clean(); invalid != nil {
		return result, fmt.Errorf("backend %s: %w", source.Name, invalid)
	}
	return result, err
}

func (p *Pipeline) find(ctx context.Context, source Source, attempt Attempt) (Candidate, error) {
	finder, ok := source.Backend.(Finder)
	if !ok {
		return Candidate{
			Key:    NormalizeName(attempt.Username),
			Verify: func(ctx context.Context) (Properties, error) { return source.Backend.Authenticate(ctx, attempt) },
		}, nil
	}
	candidate, err := call(ctx, p, source.Name, func(ctx context.Context) (Candidate, error) {
		return finder.Find(ctx, attempt)
	})
	if ReasonOf(err) == PasswordChangeRequired {
		return Candidate{}, fmt.Errorf("backend %s asked for a new password before it tried the old one", source.Name)
	}
	return candidate, err
}

// LookUp returns a user's current properties, as [Looker.LookUp] does. The
// users of a source that is no longer in the pipeline are unknown.
func (p *Pipeline) LookUp(ctx context.Context, source, id string) (Properties, error) {
	looker, err := ability[Looker](p, source)
	if err != nil {
		return Properties{}, err
	}
	found, err := call(ctx, p, source, func(ctx context.Context) (Properties, error) { return looker.LookUp(ctx, id) })
	if err != nil {
		return Properties{}, err
	}
	if found, err = found.clean(); err != nil {
		return Properties{}, fmt.Errorf("backend %s: %w", source, err)
	}
	if found.ID != id {
		return Properties{}, fmt.Errorf("backend %s was asked for user %q and returned %q", source, id, found.ID)
	}
	return found, nil
}

// ChangePassword changes a user's password, as [PasswordChanger] does.
func (p *Pipeline) ChangePassword(ctx context.Context, source, id string, attempt Attempt, newPassword string) error {
	changer, err := ability[PasswordChanger](p, source)
	if err != nil {
		return err
	}
	if err := attempt.check(); err != nil {
		return err
	}
	switch {
	case newPassword == "":
		return &PolicyError{Message: "Enter a new password."}
	case len(newPassword) > maxPasswordBytes:
		return &PolicyError{Message: "The new password is too long. Choose a shorter one."}
	case newPassword == attempt.Password:
		return &PolicyError{Message: "The new password must differ from the old one."}
	}
	_, err = call(ctx, p, source, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, changer.ChangePassword(ctx, id, attempt, newPassword)
	})
	return err
}

// ability returns the named source's backend as the optional interface T.
func ability[T any](p *Pipeline, source string) (T, error) {
	var none T
	i := p.index(source)
	if i < 0 {
		return none, Refuse(UnknownUser, "backend %s is no longer configured", source)
	}
	able, ok := p.Sources[i].Backend.(T)
	if !ok {
		return none, ErrUnsupported
	}
	return able, nil
}

// call runs a backend's code in a goroutine of its own, so that it can neither
// hold a login past the time-out nor bring the process down.
func call[T any](ctx context.Context, p *Pipeline, source string, run func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(p.Timeout, defaultTimeout))
	defer cancel()

	type reply struct {
		value T
		err   error
	}
	replies := make(chan reply, 1)
	go func() {
		r := reply{err: errors.New("ended without an answer")}
		defer func() {
			if cause := recover(); cause != nil {
				r = reply{err: fmt.Errorf("panic: %v", cause)}
			}
			replies <- r
		}()
		r.value, r.err = run(ctx)
	}()

	var r reply
	select {
	case r = <-replies:
	case <-ctx.Done():
		r.err = fmt.Errorf("no answer: %w", ctx.Err())
	}
	if r.err != nil && ReasonOf(r.err) == "" {
		r.err = fmt.Errorf("backend %s: %w", source, r.err)
	}
	return r.value, r.err
}
