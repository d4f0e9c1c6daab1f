package admin

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// Period is how far back an overview counts: day, week or month.
type Period string

var periods = map[Period]struct {
	step  time.Duration
	steps int
}{"": {time.Hour, 24}, "day": {time.Hour, 24}, "week": {6 * time.Hour, 28}, "month": {24 * time.Hour, 30}}

// Overview is how an installation is doing.
type Overview struct {
	Health Status      `json:"health"`
	Logins LoginsState `json:"logins"`

	Users    int `json:"users"`
	Sessions int `json:"sessions"`

	// Steps are in order of time, and the last is still under way. Total adds them up.
	Steps []audit.Tally `json:"steps"`
	Total audit.Tally   `json:"total"`

	// SharesSite is set if an application is served from the console's own site.
	SharesSite bool `json:"shares_site"`
}

// Overview probes the installation, and counts the logins of a period.
func (ac *Actions) Overview(ctx context.Context, period Period) (Overview, error) {
	shape, ok := periods[period]
	if !ok {
		return Overview{}, invalid("The period must be day, week or month.")
	}
	health := make(chan Status, 1)
	go func() { health <- ac.RecentStatus(ctx) }()

	now, limits := ac.Now().UTC(), ac.SessionManager.Limits
	o := Overview{SharesSite: ac.Sites.IsApplication(ac.Sites.Login())}
	var errs [4]error
	o.Logins, errs[0] = ac.LoginsState(ctx)
	o.Users, errs[1] = ac.Store.CountAccounts(ctx)
	o.Sessions, errs[2] = ac.Store.CountSessions(ctx, now.Add(-limits.Lifetime), now.Add(-limits.Idle))
	o.Total.Until = now.Truncate(shape.step).Add(shape.step)
	o.Total.From = o.Total.Until.Add(-time.Duration(shape.steps) * shape.step)
	for from := o.Total.From; from.Before(o.Total.Until) && errs[3] == nil; from = from.Add(shape.step) {
		step := audit.Tally{From: from, Until: from.Add(shape.step)}
		errs[3] = ac.count(ctx, &step)
		o.Steps = append(o.Steps, step)
		o.Total.Logins += step.Logins
		o.Total.Refused += step.Refused
		o.Total.Unavailable += step.Unavailable
	}
	o.Health = <-health
	return o, errors.Join(errs[:]...)
}

// settled is how long after its end a step is taken to have all its events.
const settled = 10 * time.Minute

// count remembers the steps that are over, so that a busy month is counted once.
func (ac *Actions) count(ctx context.Context, step *audit.Tally) error {
	asked := *step
	if known, ok := ac.tallies.Load(asked); ok {
		*step = known.(audit.Tally)
		return nil
	}
	if err := ac.Store.CountLogins(ctx, step); err != nil || ac.Now().Sub(step.Until) < settled {
		return err
	}
	for key := range ac.tallies.Range {
		if ac.Now().Sub(key.(audit.Tally).Until) > 31*24*time.Hour {
			ac.tallies.Delete(key)
		}
	}
	ac.tallies.Store(asked, *step)
	return nil
}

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
		return InvalidError("The configuration disables logins. Remove `disable_logins` and reload.")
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
