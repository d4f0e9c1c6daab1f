package gate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// refuseCredential answers a request whose caller could not be established.
func (g *Gate) refuseCredential(w http.ResponseWriter, r *http.Request, req *site.Request, rule *Rule, caller *Caller, err error) Outcome {
	scheme, _, _ := strings.Cut(req.Authorization, " ")
	switch scopes, lacksScopes := errors.AsType[*ScopeError](err); {
	case lacksScopes:
		g.auditRefusal(r.Context(), req, caller, delegate.Refuse(delegate.NotAuthorized, "%v", err))
		challenge(w, r, rule, http.StatusForbidden, fmt.Sprintf(`error="insufficient_scope", scope="%s"`, strings.Join(scopes.Scopes, " ")), messages.New("refusal.scope"))
		return Forbidden
	case delegate.ReasonOf(err) == "":
		g.Pages.Unavailable(w, r, req, err)
		return Unavailable
	case strings.EqualFold(scheme, "Bearer"):
		challenge(w, r, rule, http.StatusUnauthorized, `error="invalid_token"`, messages.New("refusal.token"))
	default:
		challenge(w, r, rule, http.StatusUnauthorized, "",
			messages.New("refusal.credentials"))
	}
	return Challenged
}

// refuse answers a request whose caller was not admitted.
func (g *Gate) refuse(w http.ResponseWriter, r *http.Request, req *site.Request, rule *Rule, caller *Caller, why error) Outcome {
	switch need, lacking := admission.NeedOf(why); {
	case delegate.ReasonOf(why) != "":
		if caller == nil || caller.ByCookie() {
			g.Pages.Forbid(w, r, req, caller.BrowserSession(), why)
		} else {
			g.auditRefusal(r.Context(), req, caller, why)
			messages.Error(w, r, messages.New("refusal.forbidden"), http.StatusForbidden)
		}
		return Forbidden
	case !lacking:
		g.Pages.Unavailable(w, r, req, why)
		return Unavailable
	case caller != nil && !caller.ByCookie():
		g.auditRefusal(r.Context(), req, caller, delegate.Refuse(delegate.AccessDenied, "the login behind the credentials is too weak or too old"))
		challenge(w, r, rule, http.StatusUnauthorized, stepUpParameters(rule, need), messages.New("refusal.step_up"))
	case rule.TakesCredentials() && (!site.WantsPage(r) || rule.Check(delegate.Browser, nil) != nil):
		challenge(w, r, rule, http.StatusUnauthorized, "", messages.New("refusal.no_credentials"))
	default:
		g.Pages.Challenge(w, r, req, need)
	}
	return Challenged
}

func (g *Gate) auditRefusal(ctx context.Context, req *site.Request, caller *Caller, why error) {
	event := caller.Event(audit.AccessRefused).Because(why)
	event.Address, event.Application = req.Address, string(req.Origin)
	g.Audit.Record(ctx, event)
}

// stepUpParameters follows RFC 9470.
func stepUpParameters(rule *Rule, need session.Need) string {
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
func challenge(w http.ResponseWriter, r *http.Request, rule *Rule, status int, bearerParameters string, text messages.Message) {
	if len(rule.Bearers) > 0 {
		w.Header().Add("WWW-Authenticate", strings.TrimSuffix(`Bearer realm="Gatehouse", `+bearerParameters, ", "))
	}
	// A page's own requests would make the browser put up a password box.
	if fromPage := r.Header.Get("Sec-Fetch-Site") != "" && !site.WantsPage(r); rule.Basic && !fromPage && status == http.StatusUnauthorized {
		w.Header().Add("WWW-Authenticate", `Basic realm="Gatehouse", charset="UTF-8"`)
	}
	w.Header().Set("Cache-Control", "no-store")
	messages.Error(w, r, text, status)
}
