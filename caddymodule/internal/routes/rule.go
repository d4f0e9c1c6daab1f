package routes

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// A Rule is the part of a protect handler that depends on its place in the routes.
type Rule struct {
	gate.Rule

	// DefinedAt is the file and line for error messages, or "".
	DefinedAt string
	// Configured ends when the configuration is replaced.
	Configured context.Context

	condition condition

	// paths are those in the matchers, as the operator wrote them.
	paths caddyhttp.MatchPath

	// mounts are the prefixes that the handle_path blocks around the rule strip. A
	// named route has one for each place that invokes it.
	mounts []string

	// placed is set if [Servers.Amend] has found the rule. It does not look inside
	// the modules of other plug-ins.
	placed bool
}

// Restrict limits the rule to the requests that the matchers could mean. It takes them
// both loaded and as they were written, because loading loses letter case.
func (rule *Rule) Restrict(ctx caddy.Context, matchers caddyhttp.MatcherSets, written caddyhttp.RawMatcherSets) (err error) {
	rule.paths = pathsOf(matchers)
	rule.condition, err = newCondition(ctx, matchers, written)
	return err
}

// Serve applies the rule, and passes the request to next unless it has been answered.
func (rule *Rule) Serve(w http.ResponseWriter, r *http.Request, state *State, next caddyhttp.Handler) error {
	served := state.ServeOwn(MarkRule(rule), w, r)
	if served {
		return nil
	}
	goesOn, identified := rule.check(w, r, state)
	if !goesOn {
		return nil
	}
	if identified {
		defer rule.watch(r, state)()
	}
	return next.ServeHTTP(w, r)
}

// Locate adds the rule's file and line to an error.
func (rule *Rule) Locate(err error) error {
	if rule.DefinedAt == "" {
		return err
	}
	return fmt.Errorf("%w, at %s", err, rule.DefinedAt)
}

// check applies the rule, if it is for this request. A request that does not go on
// has been answered.
func (rule *Rule) check(w http.ResponseWriter, r *http.Request, state *State) (goesOn, identified bool) {
	if !rule.placed && rule.Presentation != nil && state.Decision.Identity == nil {
		// The rule is inside another plug-in's handler, so the entrance has not removed the
		// client's copies of these headers.
		gate.StripIdentity(r, rule.Presentation.Headers()...)
	}
	applies, err := rule.condition.anyReadingMatches(r, state, rule.mounts)
	if err != nil {
		state.Engine.Gate.Pages.Unavailable(w, r, &state.Request, rule.Locate(fmt.Errorf("matching a request: %w", err)))
		return false, false
	}
	if !applies {
		return true, false
	}
	goesOn = state.Engine.Gate.Decide(state.OwnWriter(w), r, &state.Request, &rule.Rule, &state.Decision, r.URL.Path, rule.withinMount(state.Request.URL.Path)).Passes()
	state.passesCredentials = state.passesCredentials || rule.Passes(state.Request.Authorization)
	return goesOn, state.Decision.Identity != nil
}

func (rule *Rule) watch(r *http.Request, state *State) (stop func()) {
	clearUserPlaceholders(r)
	return state.Engine.Gate.Watch(rule.Configured, r, &state.Decision)
}

// ErrNoEntrance is for a rule whose site has no [Entrance].
var ErrNoEntrance = errors.New("protect cannot serve its login pages from a named route or an error route; " +
	"add the directive gatehouse to the site")

// withinMount returns the original path as a handle_path block presents it.
func (rule *Rule) withinMount(original string) string {
	within := original
	for _, mount := range rule.mounts {
		if rest, ok := strings.CutPrefix(original, mount); ok && strings.HasPrefix(rest, "/") && len(rest) < len(within) {
			within = rest
		}
	}
	return within
}
