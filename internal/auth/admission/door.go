// Package admission decides whether a user, with what they have proved, may enter an
// application. Every way in asks [Door.Admit], and so does whatever predicts one.
package admission

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Terms are what the operator asks of everyone, at every application.
type Terms struct {
	// Methods are the second factors that can be enrolled.
	Methods mfa.Methods

	// Everyone, or else whoever has one of Roles, needs a second factor everywhere.
	Everyone bool
	Roles    []string

	DisabledServices []delegate.Service

	// LoginsDisabled, or the same switch in the store, keeps out all but administrators.
	LoginsDisabled bool
}

// Store is what the door needs of the store.
type Store interface {
	LoginsDisabled(ctx context.Context) (bool, error)

	// HasVisited and MarkVisited record the applications into which the after_identity hook
	// has admitted a session. A mark is dropped if the session was re-checked in the
	// meantime.
	HasVisited(ctx context.Context, sessionID, application string) (bool, error)
	MarkVisited(ctx context.Context, s *session.Session, application string) error
}

// Config is what a door works with.
type Config struct {
	Terms
	Pipeline        *delegate.Pipeline
	Store           Store
	IsAdministrator func(delegate.Principal) bool
	Now             func() time.Time
}

// Door admits users, or says why not.
type Door struct {
	Config

	factorRoles Roles
	hasHook     bool
	asking      singleflight.Group
}

// New returns a door.
func New(config Config) *Door {
	return &Door{
		Config: config, factorRoles: NewRoles(config.Roles),
		hasHook: slices.ContainsFunc(config.Pipeline.Hooks, func(h delegate.Hooks) bool { return h.AfterIdentity != nil }),
	}
}

// Stage is how far a user has come.
type Stage int

// The stages.
const (
	// Entering uses a session that exists.
	Entering Stage = iota
	// Starting follows a right first factor. A second is yet to be asked for.
	Starting
	// Finishing has a session that nobody has yet been given. Its proof is judged at each use.
	Finishing
	// Vouching confirms a user to another instance, which asks for their proof itself.
	Vouching
	// Predicting asks what a user would meet who proved all that is asked.
	Predicting
)

// Applicant is a user who wants to enter.
type Applicant struct {
	// Session need not be stored while starting or predicting.
	Session *session.Session

	// Proof is that of the credential that was shown. The session may have more.
	Proof session.Proof

	// Service is the way in, and is empty for a bearer token.
	Service delegate.Service
	Address netip.Addr
	Stage   Stage

	// Disabled is set if an operator has disabled the account. A disabled account has no
	// session, so a caller that holds a session may leave it out.
	Disabled bool
}

// InBrowser returns the applicant behind a session's cookie.
func InBrowser(s *session.Session, from netip.Addr) Applicant {
	return Applicant{Session: s, Proof: s.Proof, Service: delegate.Browser, Address: from}
}

// Rule is what one application asks.
type Rule interface {
	// Check returns why the rule keeps a user out however much they prove, or nil.
	Check(service delegate.Service, user *session.Session) error

	// Need returns what the user must have proved.
	Need(now func() time.Time) session.Need
}

// Application is what a credential opens. It is never one that the visitor only named.
type Application struct {
	// Name is an origin, or a client with its prefix. It is empty for the user's own pages.
	Name string

	// Rule may be nil.
	Rule Rule
}

// ProofError asks for a login that meets a need.
type ProofError struct{ Need session.Need }

func (*ProofError) Error() string { return "a stronger or more recent proof is needed" }

// Admit returns nil to admit, a [*delegate.Refusal] to refuse, and a [*ProofError] if
// the user must prove more. Any other error means that it could not check. For a
// cached session it makes no query, as a rule.
func (d *Door) Admit(ctx context.Context, a Applicant, app Application) error {
	if a.Disabled {
		return delegate.Refuse(delegate.AccountDisabled, "an operator disabled the account in Gatehouse")
	}
	if err := d.CheckService(a.Service); err != nil {
		return err
	}
	if a.Stage == Starting {
		if err := d.checkMaintenance(ctx, a.Session.Principal); err != nil {
			return err
		}
	}
	var need session.Need
	if app.Rule != nil {
		if err := app.Rule.Check(a.Service, a.Session); err != nil {
			return err
		}
		need = app.Rule.Need(d.Now)
	}
	if a.Stage == Entering {
		if err := d.checkProof(a, need); err != nil {
			return err
		}
	}
	if !d.hasHook || a.Stage == Starting || a.Stage == Vouching || a.Stage == Entering && app.Name == "" {
		return nil
	}
	return d.askHook(ctx, a, app.Name)
}

// CheckService refuses a way in that is switched off.
func (d *Door) CheckService(service delegate.Service) error {
	if slices.Contains(d.DisabledServices, service) {
		return delegate.Refuse(delegate.ServiceDisabled, "the service %s is switched off", service)
	}
	return nil
}

func (d *Door) checkMaintenance(ctx context.Context, user delegate.Principal) error {
	disabled, err := d.Store.LoginsDisabled(ctx)
	if err == nil && (disabled || d.LoginsDisabled) && !d.IsAdministrator(user) {
		return &delegate.Refusal{Reason: delegate.LoginsDisabled}
	}
	return err
}

// Need adds what is asked of a user everywhere to what one application asks. If their
// roles are not fully known, and one of them might need a second factor, they are asked
// for one.
func (d *Door) Need(need session.Need, user *session.Session) session.Need {
	need, _ = d.need(need, user)
	return need
}

// need also returns an error if unknown roles are the only reason to ask for a second
// factor.
func (d *Door) need(need session.Need, user *session.Session) (_ session.Need, doubt error) {
	need.SecondFactor = need.SecondFactor || d.Everyone
	if !need.SecondFactor {
		need.SecondFactor, doubt = d.factorRoles.Restrict(user)
		need.SecondFactor = need.SecondFactor || doubt != nil
	}
	if need.Methods == 0 {
		need.Methods = d.Methods | mfa.MethodsOf(mfa.RecoveryCode)
	}
	return need, doubt
}

func (d *Door) checkProof(a Applicant, asked session.Need) error {
	need, doubt := d.need(asked, a.Session)
	switch {
	case a.Proof.Meets(need):
		return nil
	case doubt != nil && !a.Proof.SecondFactorMeets(need) && a.Service != delegate.Browser && a.Service != delegate.Console:
		// A person can be asked for a factor just in case. A program cannot, so report that we
		// could not check.
		return fmt.Errorf("a second factor may be needed: %w", doubt)
	}
	return &ProofError{need}
}

// NeedOf returns what an error of [Door.Admit] asks to be proved, if it does.
func NeedOf(err error) (session.Need, bool) {
	if lacking, ok := errors.AsType[*ProofError](err); ok {
		return lacking.Need, true
	}
	return session.Need{}, false
}

// askHook runs the after_identity hook. If it admits the user to an application, that
// holds until the user's properties change. A refusal is not remembered, so the hook can
// lift it at any time.
func (d *Door) askHook(ctx context.Context, a Applicant, application string) error {
	if a.Stage == Predicting {
		return d.runHook(ctx, a, application)
	}
	visited := *session.Memo(a.Session, d, func() *sync.Map { return new(sync.Map) })
	if _, ok := visited.Load(application); ok && a.Stage == Entering {
		return nil
	}
	// The address is in the key, so that nobody shares in an answer to another network.
	_, err, _ := d.asking.Do(a.Session.ID+" "+application+" "+a.Address.String(), func() (any, error) {
		return nil, d.visit(context.WithoutCancel(ctx), a, application)
	})
	if err == nil {
		visited.Store(application, true)
	}
	return err
}

func (d *Door) visit(ctx context.Context, a Applicant, application string) error {
	if a.Stage == Entering {
		if before, err := d.Store.HasVisited(ctx, a.Session.ID, application); before || err != nil {
			return err
		}
	}
	if err := d.runHook(ctx, a, application); err != nil {
		return err
	}
	return d.Store.MarkVisited(ctx, a.Session, application)
}

func (d *Door) runHook(ctx context.Context, a Applicant, application string) error {
	attempt := a.Session.Attempt
	attempt.Application, attempt.DryRun = application, a.Stage == Predicting
	if a.Address.IsValid() {
		attempt.Address = a.Address
	}
	return d.Pipeline.AfterIdentity(ctx, attempt, a.Session.Principal)
}

// Asking is a rule that lets in every user who has proved enough.
type Asking session.Need

// Check implements [Rule].
func (Asking) Check(delegate.Service, *session.Session) error { return nil }

// Need implements [Rule].
func (a Asking) Need(func() time.Time) session.Need { return session.Need(a) }

// ErrLacksClientRole is the refusal of a [ClientRule].
var ErrLacksClientRole = &delegate.Refusal{Reason: delegate.NotAuthorized, Detail: "the user has none of the roles that may use this client"}

// ClientRule is the rule of an OAuth client.
type ClientRule struct {
	// The user needs one role from each of the lists that is not empty.
	Roles        [2][]string
	SecondFactor bool
}

// Check implements [Rule].
func (c ClientRule) Check(_ delegate.Service, user *session.Session) error {
	for _, roles := range c.Roles {
		// Every check of a token comes here, and as a rule a plain name settles it.
		if len(roles) > 0 && !slices.ContainsFunc(roles, user.Principal.HasRole) && !NewRoles(roles).Grant(user) {
			return ErrLacksClientRole
		}
	}
	return nil
}

// Need implements [Rule].
func (c ClientRule) Need(func() time.Time) session.Need {
	return session.Need{SecondFactor: c.SecondFactor}
}
