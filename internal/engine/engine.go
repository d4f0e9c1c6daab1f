// Package engine wires the parts together for one configuration, and knows nothing of
// Caddy. Start at [New].
package engine

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/auth/outage"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/internal/web/console"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// Config is one configuration. A number or name that is zero takes its default.
type Config struct {
	Name      string
	Sites     *site.Sites
	SecretKey string

	// PreviousSecretKey, if set, is the one that SecretKey replaces.
	PreviousSecretKey string

	// RulesAt returns the rules that a page load of a target would meet.
	RulesAt func(site.Target) []*gate.Rule

	// RulesOn returns all the rules of an origin.
	RulesOn  func(site.Origin) []*gate.Rule
	StartURL string

	// Providers each have a domain of their own name.
	Providers []*provider.Provider

	// Pipeline's source named local needs no Backend.
	delegate.Pipeline
	OfferSetup bool
	Admins     Members

	// OutageLogins says, by backend, how long a password may be accepted while it is down.
	OutageLogins map[string]time.Duration

	Policy auth.Policy
	Texts  auth.TextPolicy

	IdleTimeout, Lifetime time.Duration
	Recheck, Grace        time.Duration

	AccountFailures, AddressFailures int
	FailureWait                      time.Duration

	Operations OperationsConfig
	Console    ConsoleConfig
	Members    []Member
	Issuer     IssuerConfig

	Logger *slog.Logger
	Now    func() time.Time
	Sleep  func(time.Duration)

	// outageHash lets a test of thousands of logins use a cheap hash.
	outageHash func(ctx context.Context, password string) (string, error)
}

// Engine serves one configuration.
type Engine struct {
	// Gate decides the requests to protected applications.
	Gate *gate.Gate

	// Admin carries out what operators ask.
	Admin *admin.Actions

	config         Config
	state          *State
	outageBackends []outage.Backend
	sessions       *session.Manager
	pipeline       *delegate.Pipeline
	accounts       account.Register
	providers      *provider.Logins
	throttle       *throttle.Throttle
	auth           auth.Services
	portal         *portal.Portal
	registry       http.Handler
	console        *console.Console // nil without a login site
	issuer         *oauth.Issuer    // likewise

	// These are what the engine keeps to report on itself.
	audit        *audit.Log
	backendCalls map[string]*lastCalls
	senders      []*watchedSender
	readiness    readiness
}

// New returns an engine. The caller runs [Engine.RunJobs].
func New(ctx context.Context, state *State, config Config) (*Engine, error) {
	key, err := state.store.DataKey(ctx, config.SecretKeys())
	if err != nil {
		return nil, err
	}
	config.Name = cmp.Or(config.Name, "Gatehouse")
	e := &Engine{config: config, state: state}
	e.wireObservers()
	config = e.config
	if err := state.store.NoteUpgrade(ctx, config.Now()); err != nil {
		return nil, err
	}
	e.wireLogins(key)
	e.registry = e.newRegistry()

	e.Admin = e.newActions(key)
	e.portal = portal.New(portal.Config{
		Name: config.Name, Look: config.Console.Look, Domains: config.passwordDomains(), StartURL: config.StartURL, MayOpen: e.mayOpen,
		Providers: config.Providers, ProviderLogins: e.providers, WithoutPasswords: len(config.Sources) == 0,
		Door: e.auth.Door, Logins: e.auth.Logins, Direct: e.auth.Direct, Audit: e.audit,
		Sites: config.Sites, Sessions: e.sessions, Setup: e.Admin,
		Tickets: state.store, Key: key, Logger: config.Logger, Now: config.Now,
	}, portal.AccountConfig{SelfService: e.auth.SelfService, Tokens: e.auth.Tokens, History: state.store, TakesTokens: e.takesTokens})
	if err := e.wireIssuer(ctx, key); err != nil {
		return nil, err
	}
	e.Gate = gate.New(gate.Config{
		Sites: config.Sites, Sessions: e.sessions, Issuer: e.issuer, Providers: config.Providers,
		Door: e.auth.Door, Logins: e.auth.Direct, Tokens: e.auth.Tokens, Audit: e.audit, AccountFailures: e.throttle.AccountLimit,
		Pages: e.portal, Key: key, Now: config.Now, Observe: config.Operations.Metrics.Decided,
	})
	e.wireConsole()
	return e, nil
}

func (e *Engine) wireLogins(key secret.Key) {
	config, store, log := e.config, e.state.store, e.audit
	e.pipeline = e.newPipeline()
	e.accounts = account.Register{Store: store, Directory: e.pipeline, Audit: log}
	e.pipeline.Owner, e.pipeline.Holder = e.accounts.Owner, e.accounts.LastLogin

	e.providers = &provider.Logins{Store: store, Pipeline: e.pipeline, Audit: log, Logger: config.Logger, Key: key, Now: config.Now}
	for _, p := range config.Providers {
		e.providers.Add(p)
	}
	e.sessions = &session.Manager{
		Store: store, Cache: e.state.cache, Now: config.Now,
		// NIST SP 800-63B's limits for two factors.
		Limits: session.Limits{Idle: cmp.Or(config.IdleTimeout, time.Hour), Lifetime: cmp.Or(config.Lifetime, 24*time.Hour)},
		Checker: &session.Checker{
			Store: store, Accounts: e.accounts, Providers: e.providers, Audit: log, Logger: config.Logger, Now: config.Now,
			Interval: cmp.Or(config.Recheck, 5*time.Minute), Grace: cmp.Or(config.Grace, 30*time.Minute),
		},
	}
	e.sessions.Checker.Lifetime = e.sessions.Limits.Lifetime
	e.throttle = &throttle.Throttle{
		Store: store, InFlight: &e.state.inFlight, Key: key, Now: config.Now,
		// One less than the strictest lockout in common use: five in 15 minutes.
		AccountLimit: cmp.Or(config.AccountFailures, throttle.DefaultAccountLimit), Wait: cmp.Or(config.FailureWait, throttle.DefaultWait),
		AddressLimit: cmp.Or(config.AddressFailures, 100),
	}
	if store.Shared() {
		e.throttle.Leases = store
	}
	policy := config.Policy
	policy.Methods = cmp.Or(policy.Methods, mfa.MethodsOf(mfa.TOTP, mfa.Passkey))
	e.auth = auth.New(auth.Config{
		Policy: policy, Texts: config.textPolicy(), Name: config.Name, LoginSite: config.Sites.Login(),
		IsAdministrator: e.isAdministrator, Demanded: e.demandedFactors,
		Pipeline: e.pipeline, Providers: e.providers, Accounts: e.accounts, Sessions: e.sessions, Throttle: e.throttle,
		Store: store, Audit: log, Key: key, Now: config.Now, Sleep: config.Sleep,
	})
}

func (e *Engine) newActions(key secret.Key) *admin.Actions {
	return &admin.Actions{
		Pages: admin.Pages{Enrolment: portal.EnrolmentLink, Setup: portal.SetupLink},
		Auth:  e.auth, Policy: e.config.Policy, Pipeline: e.pipeline, Accounts: e.accounts, SessionManager: e.sessions, Throttle: e.throttle, Audit: e.audit,
		Store: e.state.store, Key: key, Now: e.config.Now, Installation: e.newInstallation(),
		OfferSetup: e.config.OfferSetup, Sites: e.config.Sites, MayOpen: e.mayOpen, GrantsOf: e.grantsOf,
		GrantsInDoubt: e.grantsInDoubt, IsAudience: e.isAudience,
	}
}

func (c *Config) textPolicy() auth.TextPolicy {
	t := c.Texts
	t.Life, t.CoolDown = cmp.Or(t.Life, 5*time.Minute), cmp.Or(t.CoolDown, 30*time.Second)
	t.PerAccount, t.PerNumber, t.Overall = cmp.Or(t.PerAccount, 10), cmp.Or(t.PerNumber, 10), cmp.Or(t.Overall, 1000)
	return t
}

// passwordDomains lists the domains that can be picked on the login page.
func (c *Config) passwordDomains() []string {
	var names []string
	for _, domain := range c.Domains {
		if !domain.Provider {
			names = append(names, domain.Name)
		}
	}
	return names
}

// ConsoleConfig is the part of a configuration that is about the operators' pages.
type ConsoleConfig struct {
	Look portal.Look

	HelpDesk, ClientAdmins Members
}

// wireConsole runs once everything else is wired.
func (e *Engine) wireConsole() {
	if e.config.Sites.Login() != "" {
		e.Admin.Issuer = &admin.IssuerActions{Issuer: e.issuer, Audit: e.audit}
		e.console = console.New(e.portal, e.Admin, e.config.Logger)
	}
}

// newPipeline returns the configured pipeline, with the backends that need the store.
func (e *Engine) newPipeline() *delegate.Pipeline {
	pipeline := e.config.Pipeline
	pipeline.Sources = slices.Clone(pipeline.Sources)
	for i, source := range pipeline.Sources {
		if source.Name == local.Name {
			pipeline.Sources[i].Backend = local.Backend{Store: e.state.store}
		} else if life := e.config.OutageLogins[source.Name]; life > 0 {
			backend := outage.Backend{Name: source.Name, Inner: source.Backend, Store: e.state.store, Now: e.config.Now, Life: life, Hash: e.config.outageHash}
			pipeline.Sources[i].Backend, e.outageBackends = backend, append(e.outageBackends, backend)
		}
	}
	return &pipeline
}

// reviewOutagePasswords forgets the stored hashes of users who have changed or gone.
func (e *Engine) reviewOutagePasswords(ctx context.Context) error {
	var errs []error
	var backends []string
	for _, backend := range e.outageBackends {
		backends = append(backends, backend.Name)
		errs = append(errs, backend.Review(ctx, e.pipeline.LookUp))
	}
	return errors.Join(append(errs, e.state.store.ForgetAllBut(ctx, backends))...)
}
