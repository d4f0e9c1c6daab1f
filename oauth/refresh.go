package oauth

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

// retryGrace is how long a refresh token works again after its first use, for a
// client that lost the answer or that refreshes from two places at once.
const retryGrace = 10 * time.Second

func (te *tokenEndpoint) grantForRefresh(r *http.Request, c *client, form url.Values) (_ claimSet, err error) {
	defer func() { err = recode(err, invalidGrant) }()
	t, err := te.ownToken(r, c, form, refreshToken)
	if err != nil {
		return nil, err
	}
	now := te.config.Now()
	if !t.spent.IsZero() && now.Sub(t.spent) >= retryGrace {
		return nil, te.reused(r, c, t)
	}
	g := t.Grant
	d := &authorization{client: c, grant: &g, refreshing: true}
	te.dropWithdrawn(d)
	if !now.Before(g.Ends) || t.Grant.has(scopeOffline) && !g.has(scopeOffline) {
		return nil, refuse(invalidGrant, "the grant has ended")
	}
	whole := g
	left, err := te.scopesLeftOut(&whole, form)
	if err != nil {
		return nil, err
	}
	if err := te.narrowAudience(d, form); err != nil {
		return nil, err
	}

	if err := te.admitRefresh(r, d, now); err != nil {
		return nil, err
	}
	if err := te.rerunHooks(r, d, &whole, left); err != nil {
		return nil, err
	}
	return te.issue(r, d, whole, t)
}

// admitRefresh looks up the present user of a refresh, and admits them. If the grant has
// its own session and the host no longer accepts that, the grant is revoked, since nobody
// can log in to that session again.
func (te *tokenEndpoint) admitRefresh(r *http.Request, d *authorization, now time.Time) error {
	user, err := te.renew(r.Context(), d, now)
	if err == nil {
		d.user = &user
		err = te.admission.auditRefusal(r, d, te.admission.admit(r.Context(), d, nil))
	}
	if errors.Is(err, ErrNoLogin) && d.grant.Held {
		if err := te.tokens.revoke(r.Context(), d.grant.ID); err != nil {
			return err
		}
	}
	return sessionEnded(err)
}

// scopesLeftOut returns the scopes of a grant that a refresh does not ask for.
func (te *tokenEndpoint) scopesLeftOut(whole *grant, form url.Values) ([]string, error) {
	named, err := splitScopes(form.Get("scope"))
	if err != nil || len(named) == 0 {
		return nil, err
	}
	// Many clients repeat the scopes that they were once told, which a hook may have given.
	if wider := without(named, union(whole.Scopes, whole.FromHooks)...); len(wider) > 0 && !te.config.IgnoreUnknownScopes {
		return nil, refuse(invalidScope, "the scope %s was not granted", wider[0])
	}
	return without(whole.Scopes, named...), nil
}

// firstAsked returns the scopes that a grant had before any hook ran, as far as its
// client may still have them.
func (te *tokenEndpoint) firstAsked(c *client, g *grant) []string {
	named := strings.Fields(g.Parameters["scope"])
	if len(named) == 0 {
		named, _ = te.requestedScopes(c, "") // the defaults cannot be refused
	}
	named = slices.DeleteFunc(named, func(name string) bool { return !te.allowsScope(c, name) })
	return union(named, without(g.Scopes, g.FromHooks...))
}

// rerunHooks runs the hooks of a refresh on the present account and the scopes first asked
// for, so that what they gave for a role ends with that role. It updates the scopes of the
// whole grant.
func (te *tokenEndpoint) rerunHooks(r *http.Request, d *authorization, whole *grant, left []string) error {
	g, asked := d.grant, te.firstAsked(d.client, whole)
	// Hooks always see offline_access, or a client could keep them from taking it away.
	g.Scopes = without(asked, without(left, scopeOffline)...)
	// Custom and Response are normally kept, since a hook may learn something only at the
	// login. They may also depend on a role, so they are dropped when one is lost.
	if g.Roles.lostBy(d.user) {
		g.Custom, g.Response = nil, nil
	}
	g.FromHooks, g.Claims, g.Roles = nil, nil, te.roleHashesOf(d.user)
	if err := te.admission.validate(r, d, beforeAuthenticate, validateUser, afterAuthenticate); err != nil {
		return err
	}
	if whole.has(scopeOffline) && !g.has(scopeOffline) {
		return refuse(invalidGrant, "the user may no longer give offline access")
	}
	if err := g.keepSubjectAndRemovals(whole); err != nil {
		return err
	}
	// The user never agreed to the scopes that hooks withheld at first.
	withheld := without(asked, whole.Scopes...)
	g.Scopes = without(g.Scopes, withheld...)
	whole.Scopes = union(without(asked, withheld...), without(g.Scopes, asked...))
	everGiven := union(g.FromHooks, whole.FromHooks)
	whole.FromHooks = everGiven[:min(len(everGiven), 2*maxScopes)]
	if slices.Contains(left, scopeOffline) {
		g.Scopes = without(g.Scopes, scopeOffline)
	}
	return nil
}

// keepSubjectAndRemovals carries over the edits of hooks that act only at the login. A
// grant's sub never changes (OpenID Connect Core, section 12.2), and a removed claim does
// not return unless a hook sets or sends it.
func (g *grant) keepSubjectAndRemovals(earlier *grant) error {
	for name, edit := range earlier.Claims {
		if _, edited := g.Claims[name]; !edited && (edit.Removed || name == "sub") {
			if g.Claims == nil {
				g.Claims = map[string]claimEdit{}
			}
			g.Claims[name] = edit
		}
	}
	if g.subject() != earlier.subject() {
		return refuse(invalidGrant, "the user now has another sub, and must authorize the client again")
	}
	return nil
}

// renew asks about the account afresh, and keeps the grant's own session alive.
func (te *tokenEndpoint) renew(ctx context.Context, d *authorization, now time.Time) (User, error) {
	keeper, ok := te.config.Host.(SessionKeeper)
	switch {
	case !ok:
		return te.config.Host.User(ctx, d.grant.SessionID)
	case d.grant.Held:
		return keeper.Renew(ctx, d.grant.SessionID, te.latestExpiry(d, now))
	}
	return keeper.Renew(ctx, d.grant.SessionID, time.Time{})
}
