package engine

import (
	"net/http"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/console"
	"github.com/gatehouse-auth/gatehouse/internal/gate"
	"github.com/gatehouse-auth/gatehouse/internal/portal"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// ConsoleConfig is the part of a configuration that is about the operators' pages.
type ConsoleConfig struct {
	Look portal.Look

	HelpDesk, ClientAdmins Members
}

// consoleSide is the console within an engine. It is empty without a login site.
type consoleSide struct{ *console.Console }

func (e *Engine) newActions(key secret.Key) *admin.Actions {
	return &admin.Actions{
		Store: e.state.store, Logins: e.logins, Key: key, Now: e.config.Now,
		OfferSetup: e.config.OfferSetup, Sites: e.config.Sites, MayOpen: e.mayOpen, GrantsOf: e.grantsOf, IsAudience: e.isAudience,
	}
}

func (e *Engine) grantsOf(user delegate.Principal) (grants admin.Grants) {
	if e.isAdministrator(user) {
		return admin.Administrator
	}
	if e.isMember(user, e.config.Console.HelpDesk) {
		grants |= admin.HelpDesk
	}
	if e.isMember(user, e.config.Console.ClientAdmins) {
		grants |= admin.ClientAdministrator
	}
	return grants
}

func (e *Engine) isAudience(audience string) bool {
	names := func(rule *gate.Rule) bool {
		return slices.ContainsFunc(rule.Bearers, func(b gate.Bearer) bool { return b.Provider == "" && b.Audience == audience })
	}
	return e.config.RulesOn != nil && slices.ContainsFunc(e.config.Sites.Applications(), func(origin site.Origin) bool {
		return slices.ContainsFunc(e.config.RulesOn(origin), names)
	})
}

// wireConsole runs once everything else is wired.
func (e *Engine) wireConsole() {
	if issuer, err := e.IssuerAdmin(); err == nil {
		e.Admin.Issuer, e.console.Console = issuer, console.New(e.portal, e.Admin, e.config.Logger)
	}
}

// serveConsole keeps the console off every other origin, where an application's scripts run.
func (e *Engine) serveConsole(w http.ResponseWriter, r *http.Request, visit *site.Visit) bool {
	return e.console.Console != nil && visit.Origin == e.config.Sites.Login() && e.console.Serve(w, r, visit)
}
