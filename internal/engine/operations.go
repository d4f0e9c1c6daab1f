package engine

import (
	"net/http"

	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// OperationsConfig is the part of a configuration that is about running it.
type OperationsConfig struct {
	// Decided, if set, hears of each decision at the gate: admitted, public,
	// challenged, forbidden or unavailable.
	Decided func(outcome string)
}

func (e *Engine) decided(outcome string) {
	if e.config.Operations.Decided != nil {
		e.config.Operations.Decided(outcome)
	}
}

// wireOperations runs once the logins are wired.
func (*Engine) wireOperations() {}

func (*Engine) serveOperations(http.ResponseWriter, *http.Request, *site.Visit) bool { return false }
