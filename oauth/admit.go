package oauth

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// admission decides whether a user may use a client, by asking the host and the hooks. It
// audits each refusal.
type admission struct {
	*settings
	hooks  *hookRunner
	report *reporter
}

// admit decides whether the session of an authorization may be used for its client. Every
// authorization, grant and check of a token comes here. browser is the user's own request,
// or nil if only the client is present. The result is that of [Gatekeeper.Decide].
func (a *admission) admit(ctx context.Context, d *authorization, browser *http.Request) error {
	c, g := d.client, d.grant
	gatekeeper, ok := a.config.Host.(Gatekeeper)
	if !ok {
		return c.admits(*d.user, g.Proof)
	}
	access := Access{SessionID: g.SessionID, ClientID: c.ID, Roles: c.Roles, CommonRoles: c.commonRoles, SecondFactor: c.SecondFactor, Proof: g.Proof}
	if browser != nil {
		access.Address = a.config.Address(browser)
	}
	return gatekeeper.Decide(ctx, access)
}

// admits is the rule on who may use the client, for a host that is no [Gatekeeper].
func (c *client) admits(user User, proof Proof) error {
	holds := func(role string) bool {
		// Not EqualFold, under which letters from other scripts pass for ASCII.
		return slices.ContainsFunc(user.Groups, func(group string) bool { return len(group) == len(role) && strings.EqualFold(group, role) })
	}
	lacks := func(roles []string) bool { return len(roles) > 0 && !slices.ContainsFunc(roles, holds) }
	switch {
	case lacks(c.Roles) || lacks(c.commonRoles):
		return refuseUser(accessDenied, messages.English("issuer.lacks_role"))
	case c.SecondFactor && !proof.SecondFactor:
		return refuseUser(accessDenied, messages.English("issuer.needs_second_factor"))
	}
	return nil
}

// admitBrowser admits the user who is on the pages of a flow.
func (a *admission) admitBrowser(r *http.Request, f *flow) error {
	return a.auditRefusal(r, f.authorization, a.admit(r.Context(), f.authorization, r))
}

// admitGrant admits the user of a request to the token endpoint.
func (a *admission) admitGrant(r *http.Request, d *authorization) error {
	return sessionEnded(a.auditRefusal(r, d, a.admit(r.Context(), d, nil)))
}

func sessionEnded(err error) error {
	if errors.Is(err, ErrNoLogin) {
		return refuse(invalidGrant, "the user's session has ended")
	}
	return err
}

// validate runs the hooks of an authorization whose user has been admitted.
func (a *admission) validate(r *http.Request, d *authorization, stages ...stage) error {
	return a.auditRefusal(r, d, a.hooks.run(r.Context(), d, stages...))
}

// auditRefusal records err if it is a refusal, and returns it.
func (a *admission) auditRefusal(r *http.Request, d *authorization, err error) error {
	if denial, ok := errors.AsType[*refusal](err); ok {
		a.report.audit(r, "client_refused", d, denial.Description)
	}
	return err
}
