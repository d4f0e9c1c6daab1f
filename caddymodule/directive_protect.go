package caddymodule

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/routes"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func init() { caddy.RegisterModule(new(Protect)) }

// Protect stops a request until the user has logged in and its rules allow
// them. Where several apply to a request, all must agree.
type Protect struct {
	// The requests to protect. Default: all. Match here rather than on the
	// route: these matchers are also tried on the request before any rewrite, and
	// on each way in which the application might read it.
	MatcherSetsRaw caddyhttp.RawMatcherSets `json:"match,omitempty" caddy:"namespace=http.matchers"`

	// Who may enter. Default: everyone who can log in.
	Allow *People `json:"allow,omitempty"`

	// Who may not enter, even if allowed.
	Deny *People `json:"deny,omitempty"`

	// Paths that this handler lets anyone open: exact, or prefixes that end in *.
	Public []string `json:"public,omitempty"`

	// Asks for a second factor here, even if it is not needed everywhere.
	SecondFactor bool `json:"second_factor,omitempty"`

	// The second factors that will do here. Default: all that are on offer.
	// Recovery codes do wherever totp does.
	Factors []string `json:"factors,omitempty"`

	// The only backends, and the only domains, whose users may enter. Default: all.
	Backends []string `json:"backends,omitempty"`
	Domains  []string `json:"domains,omitempty"`

	// The ways in that are switched off here, of browser and basic.
	DisableServices []string `json:"disable_services,omitempty"`

	// Asks users to log in again if they did so longer ago than this.
	MaxAge caddy.Duration `json:"max_age,omitempty"`

	// Lets CORS preflights through with no identity. Browsers send no cookies
	// with them.
	AllowPreflight bool `json:"allow_preflight,omitempty"`

	// Takes HTTP Basic, with a password or a personal access token.
	Basic bool `json:"basic,omitempty"`

	// Takes access tokens from these issuers.
	Bearers []Bearer `json:"bearers,omitempty"`

	// Sends such credentials on to the application. With Basic, that may be the
	// user's real password.
	PassCredentials bool `json:"pass_credentials,omitempty"`

	// Default: the headers Remote-User, Remote-Name, Remote-Email and Remote-Groups.
	Identity *Identity `json:"identity,omitempty"`

	// The file and line that this handler came from, for error messages.
	DefinedAt string `json:"defined_at,omitempty"`

	marker `json:"-"`
	app    *App
	rule   routes.Rule
}

// People are named by user name or role, in any letter case.
type People struct {
	Users []string `json:"users,omitempty"`
	Roles []string `json:"roles,omitempty"`

	// Under allow, these admit the tokens that clients hold for themselves. Under deny,
	// they refuse any token with that client or scope.
	Clients []string `json:"clients,omitempty"`
	Scopes  []string `json:"scopes,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (*Protect) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.protect", New: func() caddy.Module { return new(Protect) }}
}

// Provision implements [caddy.Provisioner].
func (p *Protect) Provision(ctx caddy.Context) (err error) {
	p.app, err = appOf(ctx)
	if err != nil {
		return err
	}
	p.marker, p.rule.DefinedAt, p.rule.Configured = routes.MarkRule(&p.rule), p.DefinedAt, p.app.ctx.Context
	if err := errors.Join(p.provisionRule(), p.provisionIdentity(), p.provisionCredentials(), p.provisionLimits(), p.provisionMatchers(ctx)); err != nil {
		return p.rule.Locate(err)
	}
	if err := routes.CheckServerHasEntrance(ctx); err != nil {
		return p.rule.Locate(err)
	}
	if shown := p.rule.Presentation; shown != nil {
		p.warnOfLoggedAssertion(ctx, shown.AssertionHeader)
	}
	return p.app.servers.AddEntrance(ctx)
}

func (p *Protect) provisionRule() error {
	p.rule.Rule = gate.Rule{SecondFactor: p.SecondFactor, MaxAge: time.Duration(p.MaxAge), Preflights: p.AllowPreflight}
	if p.MaxAge < 0 {
		return errors.New("max_age cannot be negative")
	}
	var allowErr, denyErr error
	p.rule.Allow, allowErr = p.Allow.resolve("allow")
	p.rule.Deny, denyErr = p.Deny.resolve("deny")
	if err := errors.Join(allowErr, denyErr); err != nil {
		return err
	}
	paths, err := placeholder.ExpandAll("public", p.Public)
	if err != nil {
		return err
	}
	for _, path := range paths {
		pattern, err := gate.ParsePattern(path)
		if err != nil {
			return fmt.Errorf("public: %w", err)
		}
		p.rule.Public = append(p.rule.Public, pattern)
	}
	return nil
}

// provisionLimits checks the names in the rule against what the app has.
func (p *Protect) provisionLimits() (err error) {
	config := &p.app.config
	p.rule.DisabledServices, err = servicesNamed(p.DisableServices, applicationServices...)
	if err != nil {
		return err
	}
	for _, name := range p.Factors {
		if !config.Policy.Methods.Has(mfa.Method(name)) {
			return fmt.Errorf("the second factor %s is not on offer; add it to second_factor in the gatehouse options", name)
		}
		p.rule.SecondFactor, p.rule.Methods = true, p.rule.Methods|mfa.MethodsOf(name)
	}
	if p.rule.Methods.Has(mfa.TOTP) {
		p.rule.Methods |= mfa.MethodsOf(mfa.RecoveryCode)
	}
	for _, name := range p.Backends {
		isHooks := func(h delegate.Hooks) bool { return h.Name == name }
		if !slices.Contains(config.SourceNames(), name) && !slices.ContainsFunc(config.Hooks, isHooks) {
			return fmt.Errorf("no backend is named %s; the backends are %s", name, strings.Join(config.SourceNames(), ", "))
		}
	}
	p.rule.Backends = p.Backends
	p.rule.Deny.AlsoAs(func(name string) string { return config.TypedName(delegate.Attempt{Username: name}) })
	p.rule.Domains, err = p.app.domainsNamed(p.Domains)
	return err
}

// applicationServices are the ways in to a protected site.
var applicationServices = []delegate.Service{delegate.Browser, delegate.Basic}

func (p *People) resolve(option string) (gate.People, error) {
	if p == nil {
		return gate.People{}, nil
	}
	users, usersErr := placeholder.ExpandAll(option, p.Users)
	roles, rolesErr := placeholder.ExpandAll(option, p.Roles)
	clients, clientsErr := placeholder.ExpandAll(option, p.Clients)
	scopes, scopesErr := placeholder.ExpandAll(option, p.Scopes)
	if err := errors.Join(usersErr, rolesErr, clientsErr, scopesErr); err != nil {
		return gate.People{}, err
	}
	names := slices.Concat(users, roles, clients, scopes)
	if len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return strings.TrimSpace(name) == "" }) {
		return gate.People{}, fmt.Errorf("%s names nobody, or holds an empty name; list users or roles, or leave it out", option)
	}
	people := gate.NewPeople(users, roles)
	people.Clients, people.Scopes = clients, scopes
	return people, nil
}

func (p *Protect) provisionMatchers(ctx caddy.Context) error {
	if len(p.MatcherSetsRaw) == 0 {
		return nil
	}
	written := p.MatcherSetsRaw // loading clears it
	loaded, err := ctx.LoadModule(p, "MatcherSetsRaw")
	if err != nil {
		return err
	}
	var matchers caddyhttp.MatcherSets
	if err := matchers.FromInterface(loaded); err != nil {
		return err
	}
	return p.rule.Restrict(ctx, matchers, written)
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler]. It answers refusals itself
// and returns no error for them, since an error route might serve the content.
func (p *Protect) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	state, ok := routes.StateOf(r)
	if !ok {
		p.app.logger.Error(p.rule.Locate(routes.ErrNoEntrance).Error())
		http.Error(w, "Gatehouse: "+routes.ErrNoEntrance.Error(), http.StatusInternalServerError)
		return nil
	}
	return p.rule.Serve(w, r, state, next)
}

var (
	_ caddy.Provisioner           = (*Protect)(nil)
	_ caddyhttp.MiddlewareHandler = (*Protect)(nil)
)

// Bearer lets in the access tokens of one issuer.
type Bearer struct {
	// The name of a provider. Default: our own issuer.
	Provider string `json:"provider,omitempty"`

	// What a token must have been issued for. Default: the request's origin.
	Audience string `json:"audience,omitempty"`

	// The scopes that a token must have, all of them.
	Scopes []string `json:"scopes,omitempty"`
}

// parseBearer reads:
//
//	bearer [<provider>] {
//		audience <audience>
//		scopes <scope>...
//	}
func (p *Protect) parseBearer(d *caddyfile.Dispenser) error {
	var b Bearer
	d.Args(&b.Provider)
	err := syntax.Block{"audience": syntax.Text(&b.Audience), "scopes": syntax.List(&b.Scopes, checkScope)}.Parse(d, "bearer")
	p.Bearers = append(p.Bearers, b)
	return err
}

func checkScope(scope string) error {
	if scope == "" || strings.ContainsFunc(scope, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\\' }) {
		return fmt.Errorf("%q is not a scope; separate scopes with spaces, and put none in quotes", scope)
	}
	return nil
}

func (p *Protect) provisionCredentials() error {
	p.rule.Basic, p.rule.PassCredentials = p.Basic, p.PassCredentials
	for _, b := range p.Bearers {
		audience, err := placeholder.Expand("audience", b.Audience)
		err = errors.Join(err, syntax.CheckAll("scopes", b.Scopes, checkScope), p.checkBearer(b.Provider, audience))
		if err != nil {
			return fmt.Errorf("bearer: %w", err)
		}
		p.rule.Bearers = append(p.rule.Bearers, gate.Bearer{Provider: b.Provider, Audience: audience, Scopes: b.Scopes})
	}
	if allow := p.rule.Allow; len(allow.Clients)+len(allow.Scopes) > 0 && len(p.Bearers) == 0 {
		return errors.New("allow client and allow scope are for tokens; add bearer")
	}
	if p.PassCredentials && !p.rule.TakesCredentials() {
		return errors.New("pass_credentials has nothing to pass; add basic or bearer, or remove it")
	}
	return nil
}

func (p *Protect) checkBearer(name, audience string) error {
	providers := p.app.config.Providers
	i := slices.IndexFunc(providers, func(other *provider.Provider) bool { return other.Name == name })
	switch {
	case slices.ContainsFunc(p.rule.Bearers, func(b gate.Bearer) bool { return b.Provider == name }):
		return errors.New("the same issuer is named twice")
	case name == "" && p.app.URL == "":
		return errors.New("our own tokens come from the issuer, which needs the option url")
	case name == "":
		return nil
	case i < 0:
		return fmt.Errorf("no provider is named %s; define it in the gatehouse options", name)
	case audience != "" && audience == providers[i].ClientID:
		return errors.New("the audience is our client_id, so an ID token would pass for an access token; give the API an audience of its own")
	}
	return nil
}
