package caddymodule

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func init() { caddy.RegisterModule(new(Protect)) }

// Protect stops a request until the visitor has logged in and its rules allow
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

	// Asks visitors to log in again if they did so longer ago than this.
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

	app       *App
	rule      gate.Rule
	condition condition

	// paths are those in the matchers, as the operator wrote them.
	paths caddyhttp.MatchPath

	// mounts are the prefixes that the handle_path blocks around this one strip. A
	// named route has one for each place that invokes it.
	mounts []string

	// placed is set if the check of placements has come across this handler.
	placed bool
}

// People are named by user name or role, in any letter case.
type People struct {
	Users []string `json:"users,omitempty"`
	Roles []string `json:"roles,omitempty"`

	// These admit the tokens that clients hold for themselves, and deny any token.
	Clients []string `json:"clients,omitempty"`
	Scopes  []string `json:"scopes,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (*Protect) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.protect", New: func() caddy.Module { return new(Protect) }}
}

// Provision implements [caddy.Provisioner].
func (p *Protect) Provision(ctx caddy.Context) (err error) {
	if p.app, err = appOf(ctx); err != nil {
		return err
	}
	if err := errors.Join(p.provisionRule(), p.provisionIdentity(), p.provisionCredentials(), p.provisionLimits(), p.provisionMatchers(ctx)); err != nil {
		return p.located(err)
	}
	if err := checkServerHasEntrance(ctx); err != nil {
		return p.located(err)
	}
	if shown := p.rule.Presentation; shown != nil {
		p.warnOfLoggedAssertion(ctx, shown.AssertionHeader)
	}
	return p.app.addEntrance(ctx)
}

func (p *Protect) located(err error) error {
	if p.DefinedAt == "" {
		return err
	}
	return fmt.Errorf("%w, at %s", err, p.DefinedAt)
}

func (p *Protect) provisionRule() error {
	p.rule = gate.Rule{SecondFactor: p.SecondFactor, MaxAge: time.Duration(p.MaxAge), Preflights: p.AllowPreflight}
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
	if p.rule.DisabledServices, err = servicesNamed(p.DisableServices, applicationServices...); err != nil {
		return err
	}
	for _, name := range p.Factors {
		if !config.Policy.Methods.Has(session.Method(name)) {
			return fmt.Errorf("the second factor %s is not on offer; add it to second_factor in the gatehouse options", name)
		}
		p.rule.SecondFactor, p.rule.Methods = true, p.rule.Methods|session.MethodsOf(name)
	}
	if p.rule.Methods.Has(session.TOTP) {
		p.rule.Methods |= session.MethodsOf(session.RecoveryCode)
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
	p.paths = pathsOf(matchers)
	p.condition, err = newCondition(ctx, matchers, written)
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler]. It answers refusals itself
// and returns no error for them, since an error route might serve the content.
func (p *Protect) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	entry, entered := entryOf(r)
	if !entered {
		p.app.logger.Error(p.located(errNoEntrance).Error())
		http.Error(w, "Gatehouse: "+errNoEntrance.Error(), http.StatusInternalServerError)
		return nil
	}
	if entry.servedAt(p, w, r) {
		return nil
	}
	goesOn, identified := p.check(w, r, entry)
	if !goesOn {
		return nil
	}
	if identified {
		defer p.watch(r, entry)()
	}
	return next.ServeHTTP(w, r)
}

// check applies the rule, if it is for this request. A request that does not go on
// has been answered.
func (p *Protect) check(w http.ResponseWriter, r *http.Request, entry *entry) (goesOn, identified bool) {
	if !p.placed && p.rule.Presentation != nil && entry.decision.Identity == nil {
		// In handle_response, say: the entrance has not heard of these headers.
		gate.StripIdentity(r, p.rule.Presentation.Headers()...)
	}
	applies, err := p.condition.anyReadingMatches(r, entry, p.mounts)
	if err != nil {
		entry.engine.Gate.Pages.Unavailable(w, r, &entry.request, p.located(fmt.Errorf("matching a request: %w", err)))
		return false, false
	}
	if !applies {
		return true, false
	}
	goesOn = entry.engine.Gate.Decide(w, r, &entry.request, &p.rule, &entry.decision, r.URL.Path, p.withinMount(entry.request.URL.Path)).Passes()
	entry.passesCredentials = entry.passesCredentials || p.rule.Passes(entry.request.Authorization)
	return goesOn, entry.decision.Identity != nil
}

func (p *Protect) watch(r *http.Request, entry *entry) (stop func()) {
	claimPlaceholders(r)
	return entry.engine.Gate.Watch(p.app.ctx.Context, r, &entry.decision)
}

var errNoEntrance = errors.New("protect cannot serve its login pages from a named route or an error route; " +
	"add the directive gatehouse to the site")

// withinMount returns the original path as a handle_path block presents it.
func (p *Protect) withinMount(original string) string {
	within := original
	for _, mount := range p.mounts {
		if rest, ok := strings.CutPrefix(original, mount); ok && strings.HasPrefix(rest, "/") && len(rest) < len(within) {
			within = rest
		}
	}
	return within
}

var (
	_ caddy.Provisioner           = (*Protect)(nil)
	_ caddyhttp.MiddlewareHandler = (*Protect)(nil)
)
