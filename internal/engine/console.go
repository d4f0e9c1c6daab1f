package engine

import (
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/web/console"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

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
