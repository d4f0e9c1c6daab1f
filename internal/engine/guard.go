package engine

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

// Passage is what the rules have made of one request so far.
type Passage struct {
	// Identity is what the application is told, or nil for an anonymous request.
	Identity *gate.Identity

	// Ruled is set once any rule has let the request on.
	Ruled bool

	caller *gate.Caller
	visit  *site.Visit
	held   *gate.Rule // the latest rule, if it admitted the caller
}

// Guard applies one rule to a request, given each path that the request has had.
// If the request may not go on, Guard has answered it.
func (e *Engine) Guard(w http.ResponseWriter, r *http.Request, visit *site.Visit, passage *Passage, rule *gate.Rule, paths ...string) bool {
	passage.held = nil
	outcome := e.guard(w, r, visit, passage, rule, paths)
	e.decided(outcome)
	passage.Ruled = outcome == "admitted" || outcome == "public"
	return passage.Ruled
}

func (e *Engine) guard(w http.ResponseWriter, r *http.Request, visit *site.Visit, passage *Passage, rule *gate.Rule, paths []string) (outcome string) {
	if rule.Preflights && visit.Method == http.MethodOptions && gate.IsPreflight(r) {
		return "public"
	}
	public := rule.IsPublic(paths...) && (r.URL.RawPath == "" || rule.IsPublic(gate.SegmentedPath(r.URL)))
	caller, err := e.keeper.ByCookie(r.Context(), visit, rule)
	byCredential := caller == nil && err == nil && !public
	if byCredential {
		caller, err = e.keeper.ByCredential(r, visit, rule)
	}
	if visit.Authorization != "" && r.Header.Get("Authorization") == visit.Authorization && rule.Consumes(visit.Authorization, byCredential) {
		delete(r.Header, "Authorization")
	}

	var verdict error
	switch {
	case err != nil:
	case caller != nil && passage.caller != nil && caller.Subject() != passage.caller.Subject():
		verdict = errTwoCallers
	default:
		verdict = e.keeper.Admit(r.Context(), caller, rule, visit)
	}
	if err == nil && verdict == nil {
		if verdict = e.present(r, visit, passage, rule, caller); verdict == nil {
			passage.held, passage.visit = rule, visit // on a public path too, since the application has been told
			return "admitted"
		}
	}
	if public {
		// A user whom the rule would not admit stays anonymous here, or the
		// application might open a session of its own for them.
		return "public"
	}
	if err != nil {
		return e.refuseCredential(w, r, visit, rule, caller, err)
	}
	return e.turnAway(w, r, visit, rule, caller, verdict)
}

// errTwoCallers is for two rules, which must agree on one caller and not each on its own.
var errTwoCallers = delegate.Refuse(delegate.NotAuthorized, "the request's cookie and credentials are of two users")

// present tells the application who is calling. A rule that says how has the last
// word over one that does not, whichever comes first.
func (e *Engine) present(r *http.Request, visit *site.Visit, passage *Passage, rule *gate.Rule, caller *gate.Caller) error {
	passage.caller = caller
	if passage.Identity != nil && rule.Presentation == nil {
		return nil
	}
	identity, err := e.keeper.Present(r.Context(), rule, caller, visit.Origin)
	if err != nil {
		return err
	}
	if passage.Identity != nil {
		passage.Identity.RemoveHeaders(r.Header)
	}
	identity.SetHeaders(r.Header)
	passage.Identity = identity
	return nil
}

// refuseCredential answers a request whose caller could not be established.
func (e *Engine) refuseCredential(w http.ResponseWriter, r *http.Request, visit *site.Visit, rule *gate.Rule, caller *gate.Caller, err error) (outcome string) {
	scheme, _, _ := strings.Cut(visit.Authorization, " ")
	switch scopes, lacksScopes := errors.AsType[*gate.ScopeError](err); {
	case lacksScopes:
		e.auditRefusal(r.Context(), visit, caller, delegate.Refuse(delegate.NotAuthorized, "%v", err))
		challenge(w, r, rule, http.StatusForbidden, fmt.Sprintf(`error="insufficient_scope", scope="%s"`, strings.Join(scopes.Scopes, " ")), "The token lacks a scope.")
		return "forbidden"
	case delegate.ReasonOf(err) == "":
		e.portal.Unavailable(w, r, visit, err)
		return "unavailable"
	case strings.EqualFold(scheme, "Bearer"):
		challenge(w, r, rule, http.StatusUnauthorized, `error="invalid_token"`, "The token was not accepted.")
	default:
		challenge(w, r, rule, http.StatusUnauthorized, "",
			"The credentials were not accepted. If you log in with a second factor, use a personal access token from your account page.")
	}
	return "challenged"
}

// turnAway answers a request that was not admitted.
func (e *Engine) turnAway(w http.ResponseWriter, r *http.Request, visit *site.Visit, rule *gate.Rule, caller *gate.Caller, verdict error) (outcome string) {
	switch need, lacking := admission.NeedOf(verdict); {
	case delegate.ReasonOf(verdict) != "":
		if caller == nil || caller.ByCookie() {
			e.portal.Forbid(w, r, visit, caller.BrowserSession(), verdict)
		} else {
			e.auditRefusal(r.Context(), visit, caller, verdict)
			http.Error(w, "You may not open this.", http.StatusForbidden)
		}
		return "forbidden"
	case !lacking:
		e.portal.Unavailable(w, r, visit, verdict)
		return "unavailable"
	case caller != nil && !caller.ByCookie():
		e.auditRefusal(r.Context(), visit, caller, delegate.Refuse(delegate.AccessDenied, "the login behind the credentials is too weak or too old"))
		challenge(w, r, rule, http.StatusUnauthorized, stepUpParameters(rule, need), "This needs a stronger or more recent login.")
	case rule.TakesCredentials() && (!portal.WantsPage(r) || rule.Check(delegate.Browser, nil) != nil):
		challenge(w, r, rule, http.StatusUnauthorized, "", "Credentials are needed.")
	default:
		e.portal.Challenge(w, r, visit, need)
	}
	return "challenged"
}

func (e *Engine) auditRefusal(ctx context.Context, visit *site.Visit, caller *gate.Caller, why error) {
	event := caller.Event(audit.AccessRefused).Because(why)
	event.Address, event.Application = visit.Address, string(visit.Origin)
	e.logins.Audit.Record(ctx, event)
}

// stepUpParameters follows RFC 9470.
func stepUpParameters(rule *gate.Rule, need session.Need) string {
	parameters := `error="insufficient_user_authentication"`
	if need.SecondFactor {
		parameters += `, acr_values="` + session.TwoFactorACR + `"`
	}
	if rule.MaxAge > 0 {
		parameters += fmt.Sprintf(`, max_age="%d"`, int(rule.MaxAge.Seconds()))
	}
	return parameters
}

// challenge answers a program, offering each scheme that the rule takes.
func challenge(w http.ResponseWriter, r *http.Request, rule *gate.Rule, status int, bearerParameters, text string) {
	if len(rule.Bearers) > 0 {
		w.Header().Add("WWW-Authenticate", strings.TrimSuffix(`Bearer realm="Gatehouse", `+bearerParameters, ", "))
	}
	// A page's own requests would make the browser put up a password box.
	if fromPage := r.Header.Get("Sec-Fetch-Site") != "" && !portal.WantsPage(r); rule.Basic && !fromPage && status == http.StatusUnauthorized {
		w.Header().Add("WWW-Authenticate", `Basic realm="Gatehouse", charset="UTF-8"`)
	}
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, text, status)
}
