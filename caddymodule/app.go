// Package caddymodule makes Gatehouse part of Caddy. Import it for its effect, or
// name it to xcaddy:
//
//	xcaddy build --with github.com/gatehouse-auth/gatehouse/caddymodule
//
// It registers the [App], the [Protect] and [Entrance] handlers, the backends,
// and the auth command. A backend of your own is a Caddy module in the namespace
// gatehouse.backends that implements delegate.Backend.
//
// The exported types are the JSON configuration, and their comments its manual. Files are
// named for the part of a Caddyfile that they implement: app for the global options,
// directive for a site's, and backend, oauth and sms for those blocks.
package caddymodule

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/routes"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
)

func init() { caddy.RegisterModule(new(App)) }

const appName = "gatehouse"

// App holds what all protected sites share: who the users are, how they log in,
// and the issuer. Text options may hold {env.NAME} and {file.PATH}.
type App struct {
	// The one site that serves the login pages and the issuer. Default: none;
	// each protected site serves its own login pages, and there is no issuer.
	URL string `json:"url,omitempty"`

	// Public addresses of protected sites that their site blocks do not spell
	// out: those behind a load balancer or a port mapping, or under a wildcard.
	Origins []string `json:"origins,omitempty"`

	// Allows plain HTTP beyond localhost. Passwords and cookies can then be
	// read off the network.
	InsecureAllowHTTP bool `json:"insecure_allow_http,omitempty"`

	// What the pages and authenticator apps call this installation.
	// Default: Gatehouse.
	DisplayName string `json:"display_name,omitempty"`

	// Where state is kept. Default: SQLite, in Caddy's data directory.
	Store StoreOptions `json:"store,omitzero"`

	// Encrypts the secrets in the store; 32 characters or more. Default: a key
	// made at first start and kept in Caddy's storage.
	SecretKey string `json:"secret_key,omitempty"`

	// The systems that check passwords, asked in order.
	Backends []Backend `json:"backends,omitempty"`

	// Other OpenID providers that users can log in with.
	Providers []Provider `json:"providers,omitempty"`

	// Code that runs at the steps of a login, in order.
	Hooks []HookSet `json:"hooks,omitempty"`

	// Default: one domain, with all the backends.
	Domains []Domain `json:"domains,omitempty"`

	// The only roles that a backend can give. Default: any.
	Roles []string `json:"roles,omitempty"`

	// Roles that every user has.
	PublicRoles []string `json:"public_roles,omitempty"`

	// Where a login lands if neither it nor its user has a destination. Default:
	// the account page, which lists the user's applications.
	StartURL string `json:"start_url,omitempty"`

	// The ways in that are switched off, of browser, basic, password_grant,
	// console and registry.
	DisableServices []string `json:"disable_services,omitempty"`

	// Keeps all but administrators from logging in.
	DisableLogins bool `json:"disable_logins,omitempty"`

	// Default: none is needed, except where a protect handler asks for one; TOTP
	// is on offer, and passkeys too if there is a url.
	SecondFactor *SecondFactorOptions `json:"second_factor,omitempty"`

	// What sends codes by SMS, tried in order. Each implements sms.Sender.
	SMSRaw []json.RawMessage `json:"sms,omitempty" caddy:"namespace=gatehouse.sms inline_key=kind"`

	// Which numbers are texted, what with, and how often.
	SMSPolicy SMSPolicy `json:"sms_policy,omitzero"`

	// By how many 30-second steps a phone's clock may be off, from 0 to 2. Each
	// step gives a guess two more chances in a million. Default: 1.
	TOTPDrift *int `json:"totp_drift,omitempty"`

	// How long a login lasts.
	Session SessionOptions `json:"session,omitzero"`

	// The limits on wrong passwords.
	Throttle ThrottleOptions `json:"throttle,omitzero"`

	// The other instances that may use this one as their backend.
	Registry RegistryOptions `json:"registry,omitzero"`

	// The issuer and its clients.
	OAuth OAuthOptions `json:"oauth,omitzero"`

	Operations
	Console

	ctx       caddy.Context
	logger    *slog.Logger
	config    engine.Config
	storePath string
	warners   []namedWarner

	servers routes.Servers

	life lifeCycle
}

// SessionOptions say how long a login lasts.
type SessionOptions struct {
	// A session ends after this long without a request. Default: 1h.
	IdleTimeout caddy.Duration `json:"idle_timeout,omitempty"`

	// A session ends this long after it began. Default: 24h.
	Lifetime caddy.Duration `json:"lifetime,omitempty"`

	// A disabled account or a lost role takes effect within this time. It costs
	// one look-up for each user who is logged in. Default: 5m.
	Recheck caddy.Duration `json:"recheck,omitempty"`

	// How much longer sessions work while their backend cannot be reached.
	// Default: 30m.
	Grace caddy.Duration `json:"grace,omitempty"`
}

// ThrottleOptions limit wrong passwords.
type ThrottleOptions struct {
	// How many wrong passwords in a row are allowed for one account. Keep it below the
	// directory's lockout threshold. Default: 4.
	AccountFailures int `json:"account_failures,omitempty"`

	// Wrong passwords that one address may send in each wait. Default: 100.
	AddressFailures int `json:"address_failures,omitempty"`

	// How long failures are remembered. Make it no shorter than the directory
	// remembers them. Default: 15m.
	Wait caddy.Duration `json:"wait,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appName, New: func() caddy.Module { return new(App) }}
}

// Provision checks the configuration. It creates nothing and dials nothing,
// because caddy validate runs it too, perhaps as another user.
func (a *App) Provision(ctx caddy.Context) error {
	if err := routes.CheckCaddy(ctx); err != nil {
		return err
	}
	a.ctx, a.logger = ctx, audit.Restrain(loggerOf(ctx), time.Now)
	a.config = engine.Config{
		RulesAt: a.servers.RulesAt, RulesOn: a.servers.RulesOn,
		IdleTimeout: time.Duration(a.Session.IdleTimeout), Lifetime: time.Duration(a.Session.Lifetime),
		Recheck: time.Duration(a.Session.Recheck), Grace: time.Duration(a.Session.Grace),
		AccountFailures: a.Throttle.AccountFailures, AddressFailures: a.Throttle.AddressFailures,
		FailureWait: time.Duration(a.Throttle.Wait),
		Logger:      loggerOf(ctx), Now: time.Now, Sleep: time.Sleep,
	}
	for _, step := range []func() error{
		a.checkLimits, a.provisionSites, a.provisionStore, a.provisionPolicy, a.provisionBackends, a.provisionHooks,
		a.provisionDomains, a.provisionProviders, a.provisionTexts, a.provisionRegistry, a.provisionIssuer, a.provisionConsole, a.provisionOperations,
		a.logWarnings,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (a *App) checkLimits() error {
	c := &a.config
	if min(c.IdleTimeout, c.Lifetime, c.Recheck, c.Grace, c.FailureWait) < 0 || min(c.AccountFailures, c.AddressFailures) < 0 {
		return errors.New("the session and throttle options cannot be negative")
	}
	return nil
}

// appOf returns the app for a handler that is being provisioned.
func appOf(ctx caddy.Context) (*App, error) {
	app, err := ctx.AppIfConfigured(appName)
	if errors.Is(err, caddy.ErrNotConfigured) {
		return nil, errors.New("the gatehouse app is not configured; add it, with at least one backend")
	} else if err != nil {
		return nil, err
	}
	return app.(*App), nil
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)

func (a *App) provisionSites() (err error) {
	a.config.Name, err = placeholder.Expand("display_name", a.DisplayName)
	if err != nil {
		return err
	}
	a.config.StartURL, err = placeholder.Expand("start_url", a.StartURL)
	if err != nil {
		return err
	}
	var login site.Origin
	if a.URL != "" {
		login, err = expandOrigin("url", a.URL, site.ParseOrigin)
		if err != nil {
			return err
		}
	}
	declared := make([]site.Origin, len(a.Origins))
	for i, text := range a.Origins {
		declared[i], err = expandOrigin("origins", text, site.ParseOriginOrWildcard)
		if err != nil {
			return err
		}
	}
	a.config.Sites, err = site.NewSites(login, declared, a.InsecureAllowHTTP)
	a.servers = routes.Servers{
		Sites: a.config.Sites, StartURL: a.config.StartURL, InsecureAllowHTTP: a.InsecureAllowHTTP, HasOrigins: len(a.Origins) > 0,
		NewEntrance: func() caddyhttp.MiddlewareHandler { return newEntrance(a) },
	}
	return err
}

func expandOrigin(option, text string, parse func(string) (site.Origin, error)) (site.Origin, error) {
	text, err := placeholder.Expand(option, text)
	if err != nil {
		return "", err
	}
	origin, err := parse(text)
	if err != nil {
		return "", fmt.Errorf("%s: %w", option, err)
	}
	return origin, nil
}
