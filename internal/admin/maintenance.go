package admin

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// LoginsState says whether logins are disabled, and whether by the configuration.
type LoginsState struct {
	Disabled   bool `json:"disabled"`
	Configured bool `json:"configured,omitempty"`
}

// LoginsState returns whether only administrators can log in.
func (ac *Actions) LoginsState(ctx context.Context) (LoginsState, error) {
	disabled, err := ac.Store.LoginsDisabled(ctx)
	configured := ac.Policy.LoginsDisabled
	return LoginsState{disabled || configured, configured}, err
}

// SetLoginsDisabled keeps all but administrators from logging in, or lets them
// again. Those who are logged in stay so.
func (ac *Actions) SetLoginsDisabled(ctx context.Context, actor string, disabled bool) error {
	if !disabled && ac.Policy.LoginsDisabled {
		return local.InvalidError("The configuration disables logins. Remove `disable_logins` and reload.")
	}
	if err := ac.Store.SetLoginsDisabled(ctx, disabled); err != nil {
		return err
	}
	event := audit.Event{Kind: audit.LoginsEnabled}
	if disabled {
		event.Kind = audit.LoginsDisabled
	}
	ac.record(ctx, actor, event)
	return nil
}
