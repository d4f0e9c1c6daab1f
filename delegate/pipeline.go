package delegate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Pipeline runs the steps of a login up to the second factor:
//
//  1. [Hooks.GetCredentials], through [Pipeline.Credentials]
//  2. [Hooks.Authenticate]
//  3. [Hooks.BeforeBackend]
//  4. the domain's backends
//  5. the domain's role source
//  6. [Hooks.AfterBackend]
//  7. [Hooks.AfterProperties]
//
// A backend or hook that errs, hangs, panics or returns nonsense yields "could
// not check".
type Pipeline struct {
	// Sources are all the backends, each under a name of its own.
	Sources []Source

	// Domains has the default domain first. Default: one, with all the sources.
	Domains []Domain

	// Hooks run in order. For GetCredentials, Authenticate and ChangePassword, the first
	// hook that does not return [ErrPass] decides.
	Hooks []Hooks

	// Roles, if set, are the only ones that a backend can give. A group's DN among
	// them gives its members a role of the group's name.
	Roles []string

	// PublicRoles go to everyone.
	PublicRoles []string

	// KeepGroup, if set, picks the [Properties.Groups] that a result holds.
	KeepGroup func(source, group string) bool

	// Owner, if set, returns the source that an account name is known to belong
	// to, or "". That source is asked first, so its users can log in while one
	// before it is down.
	Owner func(ctx context.Context, accountName string) (string, error)

	// Holder, if set, returns the last login of the account that has a name, or the zero
	// Result. Without it, every name whose [DistinctName] differs from its [NormalizeName]
	// is refused.
	Holder func(ctx context.Context, accountName string) (Result, error)

	// Observe, if set, is called when each call to a backend or hook ends.
	Observe func(Step)

	// Timeout bounds each call to a backend or hook. Default: 30 seconds.
	Timeout time.Duration
}

// Result is what a [Pipeline] found out. After a refusal it holds as much as
// was known by then.
type Result struct {
	// Source names the backend or hook that answered.
	Source string `json:"source"`
	Domain string `json:"domain,omitempty"`

	// LoginName is the name that the source was asked about, and Key is that of
	// the [Candidate] whose password was tried.
	LoginName string `json:"login_name,omitempty"`
	Key       string `json:"key,omitempty"`

	// SourceUsername is the name that the source gave, if a hook has changed it.
	SourceUsername string `json:"source_username,omitempty"`

	// The Username ends in @ and the domain, outside the default one.
	Properties
}

// Try is one try of a password.
type Try struct {
	// Source and Key, which is the [Candidate]'s, say whose password it is.
	Source, Domain, Key string

	// Nested is set for a try through [Backends], within another one.
	Nested bool

	// Run tries the password, and returns the backend's verdict.
	Run func() error
}

// Guard is the throttle: it wraps each try of a password, to limit guesses. It returns the
// error of Run, or one of its own without calling Run. It may be nil.
type Guard func(Try) error

func (g Guard) run(try Try) error {
	if g == nil {
		return try.Run()
	}
	return g(try)
}

// proven reports whether an outcome says that the password was right.
func proven(err error) bool { return err == nil || ReasonOf(err) == PasswordChangeRequired }

// Authenticate checks a name and password, with all the hooks from [Hooks.Authenticate] to
// [Hooks.AfterProperties]. With [PasswordChangeRequired] the result is complete, but the
// caller must give no access until the password has been changed.
func (p *Pipeline) Authenticate(ctx context.Context, attempt Attempt, guard Guard) (Result, error) {
	ctx = withGuard(ctx, guard)
	result, verdict := p.verify(ctx, attempt, guard)
	if !proven(verdict) {
		return result, verdict
	}
	result, demand, err := p.complete(ctx, attempt, result)
	if attempt.Password == "" {
		demand = vetoed(demand) // there is no password to change
	}
	return result, cmp.Or(err, demand, verdict)
}

// CheckPassword only checks the password: it fetches no roles and runs none of the later
// hooks. It returns false for a wrong name or password, a [*Refusal] if the account is
// barred whatever the password, and any other error if it could not check.
func (p *Pipeline) CheckPassword(ctx context.Context, attempt Attempt, guard Guard) (Result, bool, error) {
	result, err := p.verify(withGuard(ctx, guard), attempt, guard)
	switch ReasonOf(err) {
	case InvalidCredentials, InvalidPassword, InvalidUsername, UnknownUser:
		return result, false, nil
	case PasswordChangeRequired:
		return result, true, nil
	}
	return result, err == nil, err
}

func (p *Pipeline) verify(ctx context.Context, attempt Attempt, guard Guard) (Result, error) {
	attempt, err := p.route(attempt)
	if err != nil {
		return Result{}, err
	}
	// The password may be empty only if a hook supplied the credentials. An Authenticate
	// hook can then accept them.
	invalid := attempt.check()
	if invalid != nil && (!attempt.Supplied || attempt.Password != "" || ReasonOf(invalid) == InvalidUsername) {
		return Result{}, invalid
	}
	if result, err := p.settle(ctx, attempt, guard); !errors.Is(err, ErrPass) {
		return result, err
	}
	attempt, err = p.beforeBackend(ctx, attempt)
	if err == nil {
		err = attempt.check()
	}
	if err != nil {
		return Result{}, err
	}

	sources, err := p.sourcesFor(ctx, attempt)
	if err != nil {
		return Result{}, err
	}
	unknown := Refuse(UnknownUser, "the domain has no backend")
	for _, source := range sources {
		result, err := p.ask(ctx, source, attempt, guard)
		if ReasonOf(err) != UnknownUser {
			return result, err
		}
		unknown = err
	}
	return Result{Domain: attempt.Domain, LoginName: attempt.Username}, unknown
}

// settle runs the Authenticate hooks. It returns [ErrPass] if none of them decides the
// login.
func (p *Pipeline) settle(ctx context.Context, attempt Attempt, guard Guard) (Result, error) {
	for _, hooks := range p.Hooks {
		if hooks.Authenticate == nil {
			continue
		}
		result, err := p.try(ctx, hookStep(2, "authenticate", hooks), attempt, guard, Candidate{
			Key:    strings.TrimSuffix(NormalizeName(attempt.Username)+"@"+attempt.Domain, "@"),
			Verify: func(ctx context.Context) (Properties, error) { return hooks.Authenticate(ctx, attempt) },
		})
		if deferral, ok := errors.AsType[*Deferral](err); ok {
			if err := attempt.check(); err != nil {
				return Result{}, err
			}
			return p.ask(ctx, deferral.Source, attempt, guard)
		}
		if errors.Is(err, ErrPass) {
			continue
		}
		if proven(err) && attempt.Domain != p.domains()[0].Name && !strings.HasSuffix(result.Username, "@"+attempt.Domain) {
			// The user picks the domain. If a hook ignored it, one password would open a new
			// account in each domain, with no second factor yet.
			return result, Refuse(NotAuthorized, "hook %s must return the user name %s@%s to settle a login in that domain",
				hooks.Name, result.Username, attempt.Domain)
		}
		if proven(err) && attempt.Domain != "" {
			// One hook serves every domain, and its ids need not tell them apart.
			result.ID = attempt.Domain + `\` + result.ID
		}
		return result, err
	}
	return Result{}, ErrPass
}

// beforeBackend runs the BeforeBackend hooks.
func (p *Pipeline) beforeBackend(ctx context.Context, attempt Attempt) (Attempt, error) {
	for _, hooks := range p.Hooks {
		if hooks.BeforeBackend == nil {
			continue
		}
		given := attempt
		changed, err := call(ctx, p, hookStep(3, "before_backend", hooks), func(ctx context.Context) (c Credentials, err error) {
			c.Username, c.Domain, err = hooks.BeforeBackend(ctx, given)
			return c, err
		})
		if errors.Is(err, ErrPass) {
			continue
		} else if err != nil {
			return attempt, vetoed(err)
		}
		domain, ok := p.domain(cmp.Or(changed.Domain, attempt.Domain))
		if !ok {
			return attempt, fmt.Errorf("hook before_backend of %s: there is no domain %q", hooks.Name, changed.Domain)
		}
		attempt.Username, attempt.Domain = cmp.Or(changed.Username, attempt.Username), domain.Name
	}
	return attempt, nil
}

// sourcesFor returns the backends to ask in turn.
func (p *Pipeline) sourcesFor(ctx context.Context, attempt Attempt) ([]string, error) {
	domain, _ := p.domain(attempt.Domain)
	sources := slices.DeleteFunc(slices.Clone(domain.Sources), func(name string) bool {
		source, _ := p.source(name)
		return source.Indirect
	})
	name, invalid := p.qualify(domain.Name, NormalizeName(attempt.Username))
	if p.Owner == nil || len(sources) < 2 || invalid != nil {
		return sources, nil //nolint:nilerr // Such a name has no owner, and a backend may still know it as an alias.
	}
	owner, err := p.Owner(ctx, name)
	if i := slices.Index(sources, owner); i > 0 {
		sources = slices.Concat(sources[i:i+1], sources[:i], sources[i+1:])
	}
	return sources, err
}

// ask tries the password with one backend, and then with any that it hands the attempt to.
func (p *Pipeline) ask(ctx context.Context, name string, attempt Attempt, guard Guard) (Result, error) {
	for asked := slices.Clip(BackendsOf(ctx).callers); ; {
		source, ok := p.source(name)
		if !ok {
			return Result{}, fmt.Errorf("the attempt was handed to %q, which is no backend; the backends are %s", name, strings.Join(p.Backends().Names(), ", "))
		} else if slices.Contains(asked, name) {
			return Result{}, fmt.Errorf("the attempt was handed to %q, which has had it already", name)
		}
		asked = append(asked, name)
		if domain, ok := p.domainOf(name); ok {
			attempt.Domain = domain.Name
		} else if len(BackendsOf(ctx).callers) == 0 {
			return Result{}, fmt.Errorf("the attempt was handed to %s, which checks passwords for no domain", name)
		}

		result := Result{Source: name, Domain: attempt.Domain}
		candidate, err := p.find(ctx, source, attempt)
		if err == nil {
			result, err = p.try(ctx, Step{Number: 4, Name: "backend", Source: name}, attempt, guard, candidate)
		}
		deferral, ok := errors.AsType[*Deferral](err)
		if !ok {
			return result, err
		}
		name = deferral.Source
	}
}

func (p *Pipeline) find(ctx context.Context, source Source, attempt Attempt) (Candidate, error) {
	finder, ok := source.Backend.(Finder)
	if !ok {
		return Candidate{
			Key:    NormalizeName(attempt.Username),
			Verify: func(ctx context.Context) (Properties, error) { return source.Backend.Authenticate(ctx, attempt) },
		}, nil
	}
	candidate, err := call(ctx, p, Step{Number: 4, Name: "find", Source: source.Name}, func(ctx context.Context) (Candidate, error) {
		return finder.Find(ctx, attempt)
	})
	return candidate, vetoed(err)
}

// try verifies a candidate's password, under the limit on guesses.
func (p *Pipeline) try(ctx context.Context, step Step, attempt Attempt, guard Guard, candidate Candidate) (Result, error) {
	result := Result{Source: step.Source, Domain: attempt.Domain, LoginName: attempt.Username, Key: candidate.Key}
	var found Properties
	right := false
	nested := BackendsOf(ctx).trying
	verdict := guard.run(Try{Source: step.Source, Domain: attempt.Domain, Key: candidate.Key, Nested: nested, Run: func() (err error) {
		found, err = call(withinTry(ctx), p, step, func(ctx context.Context) (Properties, error) {
			user, err := candidate.Verify(ctx)
			for _, group := range user.Groups {
				Note(ctx, "group", group) // a result keeps only some
			}
			user.noteUnreadable(ctx)
			return user, err
		})
		right = proven(err)
		return err
	}})
	if !proven(verdict) {
		return result, verdict
	}
	if !right {
		return result, errors.New("the guard accepted a password that the backend did not")
	}
	found.Username = cmp.Or(found.Username, attempt.Username)
	var err error
	result.Properties, err = found.clean()
	if err != nil {
		return result, fmt.Errorf("backend %s: %w", step.Source, err)
	}
	if err := p.checkLookAlike(ctx, result, found); err != nil {
		result.Properties = Properties{} // or the refusal would be recorded against the other user
		return result, err
	}
	return result, verdict
}
