package engine

import (
	"net/http"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/portal"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// ConsoleConfig is the part of a configuration that is about the operators' pages.
type ConsoleConfig struct {
	Look portal.Look

	HelpDesk, ClientAdmins Members
}

// consoleSide is the console within an engine.
type consoleSide struct{}

func (e *Engine) newActions(key secret.Key) *admin.Actions {
	return &admin.Actions{
		Store: e.state.store, Logins: e.logins, Key: key, Now: e.config.Now,
		OfferSetup: e.config.OfferSetup, Sites: e.config.Sites, MayOpen: e.mayOpen,
	}
}

// wireConsole runs once everything else is wired.
func (e *Engine) wireConsole() {
	e.portal.ServeLook()
	e.console = consoleSide{}
}

func (*Engine) serveConsole(http.ResponseWriter, *http.Request, *site.Visit) bool { return false }
