// Package engine puts the parts together for one configuration, with no Caddy in
// sight. A request meets [Engine.Enter] once, and [Engine.Guard] for each rule.
package engine

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/local"
	"github.com/gatehouse-auth/gatehouse/internal/login"
	"github.com/gatehouse-auth/gatehouse/internal/portal"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// Config is one configuration. A number or name that is zero takes its default.
type Config struct {
	Name      string
	Sites     *site.Sites
	SecretKey string

	// Sources are asked in order. The one named [local.Name] needs no Backend.
	Sources    []delegate.Source
	OfferSetup bool

	RequireFactor bool
	TOTPDrift     int

	IdleTimeout, Lifetime time.Duration
	Recheck, Grace        time.Duration

	AccountFailures, AddressFailures int
	FailureWait                      time.Duration

	Issuer IssuerConfig

	Logger *slog.Logger
	Now    func() time.Time
	Sleep  func(time.Duration)
}

// Engine serves one configuration.
type Engine struct {
	// Admin carries out what operators ask.
	Admin *admin.Actions

	config   Config
	state    *State
	sessions *session.Manager
	logins   *login.Service
	portal   *portal.Portal
	issuer   issuerSide
}

// New returns an engine. The caller runs [Engine.RunJobs].
func New(ctx context.Context, state *State, config Config) (*Engine, error) {
	key, err := state.useKey(ctx, config.SecretKey)
	if err != nil {
		return nil, err
	}
	e := &Engine{config: config, state: state}
	e.wireLogins(key)
	e.Admin = &admin.Actions{
		Store: state.store, Accounts: e.logins.Accounts, Throttle: e.logins.Throttle, Audit: e.logins.Audit,
		Key: key, Now: config.Now, OfferSetup: config.OfferSetup, HasLocal: slices.ContainsFunc(config.Sources, isLocal),
	}
	e.portal = portal.New(portal.Config{
		Name: cmp.Or(config.Name, "Gatehouse"), Sites: config.Sites, Logins: e.logins, Sessions: e.sessions,
		Setup: e.Admin, Tickets: state.store, Key: key, Logger: config.Logger, Now: config.Now,
	})
	return e, e.wireIssuer(ctx, key)
}

type directory struct{ *delegate.Pipeline }

func (d directory) LookUp(ctx context.Context, backend, id string) (delegate.Properties, error) {
	result, err := d.Recheck(ctx, delegate.Attempt{}, delegate.Result{Source: backend, Properties: delegate.Properties{ID: id}})
	return result.Properties, err
}

func isLocal(source delegate.Source) bool { return source.Name == local.Name }

func (e *Engine) wireLogins(key secret.Key) {
	config, store := e.config, e.state.store
	log := &audit.Log{Store: store, Logger: config.Logger, Now: config.Now}

	pipeline := &delegate.Pipeline{Sources: slices.Clone(config.Sources)}
	if i := slices.IndexFunc(pipeline.Sources, isLocal); i >= 0 {
		pipeline.Sources[i].Backend = local.Backend{Store: store}
	}
	accounts := account.Register{Store: store, Directory: directory{pipeline}}
	pipeline.Owner = accounts.Owner

	e.sessions = &session.Manager{
		Store: store, Cache: e.state.cache, Now: config.Now,
		// NIST SP 800-63B's limits for two factors.
		Limits: session.Limits{Idle: cmp.Or(config.IdleTimeout, time.Hour), Lifetime: cmp.Or(config.Lifetime, 24*time.Hour)},
		Checker: &session.Checker{
			Store: store, Accounts: accounts, Audit: log, Logger: config.Logger, Now: config.Now,
			Interval: cmp.Or(config.Recheck, 5*time.Minute), Grace: cmp.Or(config.Grace, 30*time.Minute),
		},
	}
	e.logins = &login.Service{
		Pipeline: pipeline, Accounts: accounts, Sessions: e.sessions, Store: store, Audit: log, Key: key,
		RequireFactor: config.RequireFactor, Drift: config.TOTPDrift, Now: config.Now, Sleep: config.Sleep,
		Throttle: &login.Throttle{
			Store: store, InFlight: &e.state.inFlight, Key: key, Now: config.Now,
			// One less than the strictest lockout in common use: five in 15 minutes.
			AccountLimit: cmp.Or(config.AccountFailures, 4), Wait: cmp.Or(config.FailureWait, 15*time.Minute),
			AddressLimit: cmp.Or(config.AddressFailures, 100),
		},
	}
}

// SetupLink returns a new link that creates the first administrator, or "" if
// there is to be none.
func (e *Engine) SetupLink(ctx context.Context) (string, error) {
	token, err := e.Admin.NewSetupToken(ctx)
	if token == "" || err != nil {
		return "", err
	}
	origin := e.config.Sites.Login()
	if applications := e.config.Sites.Applications(); origin == "" && len(applications) > 0 {
		origin = applications[0]
	}
	return portal.SetupLink(origin, token), nil
}
