package admin

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/local"
)

// SetLoginsDisabled keeps all but administrators from logging in, or lets them
// again. Those who are logged in stay so.
func (ac *Actions) SetLoginsDisabled(ctx context.Context, actor string, disabled bool) error {
	if !disabled && ac.Logins.Policy.LoginsDisabled {
		return local.InvalidError("The configuration disables logins. Remove `disable_logins` and reload.")
	}
	if err := ac.Store.SetLoginsDisabled(ctx, disabled); err != nil {
		return err
	}
	event := audit.Event{Kind: audit.LoginsEnabled, Actor: actor}
	if disabled {
		event.Kind = audit.LoginsDisabled
	}
	ac.Logins.Audit.Record(ctx, event)
	return nil
}
