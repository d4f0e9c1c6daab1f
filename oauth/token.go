package oauth

import (
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// codeVerifier is the form in RFC 7636, section 4.1.
var codeVerifier = regexp.MustCompile(`^[A-Za-z0-9._~-]{43,128}$`)

// tokenEndpoint gives a client tokens for a grant, with one handler for each grant type.
type tokenEndpoint struct {
	*settings
	key        secret.Key
	admission  *admission
	clientAuth *clientAuthenticator
	consents   *consentRecords
	hooks      *hookRunner
	minter     *minter
	report     *reporter
	tokens     *tokenRecords
	values     *valueRecords

	polls limiter // by device
}

type grantHandler func(te *tokenEndpoint, r *http.Request, c *client, form url.Values) (claimSet, error)

var grantHandlers = map[string]grantHandler{
	GrantCode:              (*tokenEndpoint).grantForCode,
	GrantRefresh:           (*tokenEndpoint).grantForRefresh,
	GrantClientCredentials: (*tokenEndpoint).grantForClient,
	GrantPassword:          (*tokenEndpoint).grantForPassword,
	GrantDevice:            (*tokenEndpoint).grantForDevice,
}

func (te *tokenEndpoint) serveToken(w http.ResponseWriter, r *http.Request) error {
	c, form, err := te.clientAuth.clientRequest(r)
	if err != nil {
		return err
	}
	grantType := form.Get("grant_type")
	switch {
	case grantType == "":
		return refuse(invalidRequest, "grant_type is missing")
	case grantHandlers[grantType] == nil || !slices.Contains(te.config.GrantTypes, grantType):
		return refuse("unsupported_grant_type", "the grant type %s is not turned on", grantType)
	case !te.allowsGrant(c, grantType):
		return refuse(unauthorized, "the client %s may not use the grant type %s", c.ID, grantType)
	}
	response, err := grantHandlers[grantType](te, r, c, form)
	te.report.observe(grantType, err)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, response)
}

func (te *tokenEndpoint) grantForClient(r *http.Request, c *client, form url.Values) (claimSet, error) {
	if err := te.clientAuth.limitOpenClients(r, c); err != nil {
		return nil, err
	}
	d, err := te.newAuthorization(c, GrantClientCredentials, form)
	if err != nil {
		return nil, err
	}
	if err := te.hooks.run(r.Context(), d, beforeAuthenticate, validateClient, afterAuthenticate); err != nil {
		return nil, recode(err, unauthorized)
	}
	response, record, err := te.minter.mintAccess(r.Context(), d, te.config.Now())
	if err != nil {
		return nil, recode(err, unauthorized)
	}
	return response, te.config.Store.SaveTokens(r.Context(), Issuance{Access: record})
}

func (te *tokenEndpoint) grantForPassword(r *http.Request, c *client, form url.Values) (_ claimSet, err error) {
	defer func() { err = recode(err, invalidGrant) }()
	if form.Get("username") == "" || form.Get("password") == "" {
		return nil, refuse(invalidRequest, "username and password are needed")
	}
	d, err := te.newAuthorization(c, GrantPassword, form)
	if err != nil {
		return nil, err
	}
	if err := te.hooks.run(r.Context(), d, beforeAuthenticate); err != nil {
		return nil, err
	}
	login, err := te.config.Host.(PasswordChecker).CheckPassword(r, PasswordAttempt{
		Username: form.Get("username"), Password: form.Get("password"), Code: form.Get("otp"),
		ClientID: c.ID, SecondFactor: c.SecondFactor, Until: te.latestExpiry(d, te.config.Now()),
	})
	switch {
	case errors.Is(err, ErrNoLogin):
		// One answer for all, or it would tell that a password was right.
		return nil, refuse(invalidGrant, "the name, password or code was not accepted; "+
			"a user who needs a second factor must send a code from their authenticator app as otp")
	case err != nil:
		return nil, err
	}
	defer func() {
		if err != nil {
			te.tokens.release(r.Context(), login.SessionID)
		}
	}()
	d.logIn(login)
	d.grant.Held, d.grant.Roles = true, te.roleHashesOf(d.user)
	if err := te.admission.admitGrant(r, d); err != nil {
		return nil, err
	}
	if err := te.admission.validate(r, d, validateUser, afterAuthenticate); err != nil {
		return nil, err
	}
	// Users see a grant, and can revoke it, through its consent.
	if err := te.consents.remember(r, d); err != nil {
		return nil, err
	}
	return te.issue(r, d, *d.grant, nil)
}

// ownToken returns a code or refresh token that belongs to the client. Another
// client's attempt leaves it untouched.
func (te *tokenEndpoint) ownToken(r *http.Request, c *client, form url.Values, kind tokenKind) (*token, error) {
	value := form.Get(string(kind))
	if value == "" {
		return nil, refuse(invalidRequest, "%s is missing", kind)
	}
	t, err := te.tokens.find(r.Context(), value, kind)
	if errors.Is(err, ErrNotFound) || err == nil && t.Grant.ClientID != c.ID {
		return nil, refuse(invalidGrant, "the %s is unknown, expired or revoked, or belongs to another client", kind).because(err)
	}
	return t, err
}

// reused revokes a grant whose code or refresh token was used twice, since one of the two
// uses may be a thief's (RFC 6749, section 4.1.2; RFC 9700, section 4.14).
func (te *tokenEndpoint) reused(r *http.Request, c *client, t *token) error {
	if err := te.tokens.revoke(r.Context(), t.Grant.ID); err != nil {
		return err
	}
	te.report.audit(r, "token_reused", &authorization{client: c, grant: &t.Grant}, string(t.Kind))
	return refuse(invalidGrant, "the %s has been used; all tokens of its grant are revoked", t.Kind)
}

func (te *tokenEndpoint) grantForCode(r *http.Request, c *client, form url.Values) (claimSet, error) {
	t, err := te.ownToken(r, c, form, codeToken)
	if err != nil {
		return nil, err
	}
	if mismatch := te.checkBinding(c, t.Grant.Parameters, form); mismatch != nil && t.spent.IsZero() {
		// Revoke the grant, so that whoever has stolen a code gets only one try.
		if err := te.tokens.revoke(r.Context(), t.Grant.ID); err != nil {
			return nil, err
		}
		return nil, mismatch
	}
	return te.redeem(r, c, form, t)
}

func (te *tokenEndpoint) checkBinding(c *client, request map[string]string, form url.Values) error {
	challenge, verifier := request["code_challenge"], form.Get("code_verifier")
	switch sent := request["redirect_uri"]; {
	case sent != "" && form.Get("redirect_uri") != sent:
		return refuse(invalidGrant, "redirect_uri differs from that of the authorization request")
	case challenge == "" && te.checkChallenge(c, nil) != nil:
		return refuse(invalidGrant, "the client must now use PKCE, and the authorization request had no code_challenge")
	case challenge == "" && verifier != "":
		return refuse(invalidGrant, "code_verifier was sent, but the authorization request had no code_challenge")
	case challenge != "" && (!codeVerifier.MatchString(verifier) || !secret.Equal(secret.Hash(verifier).String(), challenge)):
		return refuse(invalidGrant, "code_verifier is missing or does not match the code_challenge")
	}
	return nil
}

// redeem exchanges an authorization code or an approved device code.
func (te *tokenEndpoint) redeem(r *http.Request, c *client, form url.Values, code *token) (_ claimSet, err error) {
	if !code.spent.IsZero() {
		return nil, te.reused(r, c, code)
	}
	defer func() { err = recode(err, invalidGrant) }()
	d := &authorization{client: c, grant: &code.Grant}
	user, err := te.config.Host.User(r.Context(), d.grant.SessionID)
	if err != nil {
		return nil, sessionEnded(err)
	}
	d.user = &user
	if err := te.admission.admitGrant(r, d); err != nil {
		return nil, err
	}
	if d.grant.Roles.lostBy(d.user) {
		return nil, refuse(invalidGrant, "the user has lost a role since the authorization")
	}
	te.dropWithdrawn(d)

	// A device's tokens must not end with the browser that approved it.
	if keeper, ok := te.config.Host.(SessionKeeper); ok && (d.grant.has(scopeOffline) && te.refreshes(d) || code.Kind == deviceToken) {
		var held string
		held, err = keeper.Detach(r.Context(), d.grant.SessionID, te.latestExpiry(d, te.config.Now()))
		if err != nil {
			return nil, sessionEnded(err)
		}
		d.grant.SessionID, d.grant.Held = held, true
		defer func() {
			if err != nil {
				te.tokens.release(r.Context(), held)
			}
		}()
	}
	whole := *d.grant
	if err := te.narrowAudience(d, form); err != nil {
		return nil, err
	}
	return te.issue(r, d, whole, code)
}

// narrowAudience lets a token request choose among the grant's resources
// (RFC 8707, section 2.2).
func (te *tokenEndpoint) narrowAudience(d *authorization, form url.Values) error {
	named, err := namedAudiences(form)
	if others := without(named, d.grant.Audience...); len(others) > 0 {
		return refuse(invalidTarget, "the resource %s was not in the authorization request", others[0])
	}
	if len(named) > 0 {
		d.grant.Audience = named
	}
	if lost := te.lostAudience(d); lost != "" {
		return refuse(invalidTarget, "the client %s may no longer have the resource %s", d.client.ID, lost)
	}
	return err
}

func (te *tokenEndpoint) refreshes(d *authorization) bool {
	policy := te.config.RefreshPolicy
	return d.refreshing || te.allowsGrant(d.client, GrantRefresh) &&
		(d.grant.has(scopeOffline) || policy == RefreshAlways || policy == RefreshConfidential && d.client.Type != Public)
}

// latestExpiry returns a time by which everything that is issued now will have expired. It
// allows for hooks, which may still ask for a refresh token, and take a while.
func (te *tokenEndpoint) latestExpiry(d *authorization, now time.Time) time.Time {
	lifetimes := te.lifetimes(d.client)
	if te.refreshes(d) || len(te.config.Hooks) > 0 && te.allowsGrant(d.client, GrantRefresh) {
		return now.Add(max(lifetimes.AccessToken, lifetimes.RefreshToken) + clockSkew)
	}
	return now.Add(lifetimes.AccessToken + clockSkew)
}

// issue makes a user's tokens. It stores them, and spends the given code or refresh token,
// in one atomic step; given may be nil. The access token is for d, which may have been
// narrowed, and the refresh token is for the whole grant.
func (te *tokenEndpoint) issue(r *http.Request, d *authorization, whole grant, given *token) (claimSet, error) {
	ctx, now := r.Context(), te.config.Now()
	issuance, refreshes := Issuance{Grant: d.grant.record(te.latestExpiry(d, now)), Now: now}, te.refreshes(d)
	response, access, err := te.minter.mintAccess(ctx, d, now)
	if err != nil {
		return nil, err
	}
	issuance.Access = access
	if given != nil {
		issuance.Spends = given.hash
	}
	if refreshes {
		whole.Custom, whole.Response, whole.Claims, whole.Roles = d.grant.Custom, d.grant.Response, d.grant.Claims, d.grant.Roles
		response["refresh_token"], issuance.Next, err = te.minter.mintRefresh(d.client, whole, given, now)
		if err != nil {
			return nil, err
		}
	}
	if d.refreshing {
		issuance.RetryAfter = now.Add(-retryGrace)
	}
	if d.grant.has(scopeOpenID) {
		if err := te.minter.addIDToken(ctx, d, response, now); err != nil {
			return nil, err
		}
	}
	err = te.config.Store.SaveTokens(ctx, issuance)
	if errors.Is(err, ErrUsed) {
		err = te.reused(r, d.client, given)
	}
	return response, err
}

func (d *authorization) summary() string {
	return strings.Join(slices.Concat([]string{d.grant.Type + ":"}, d.grant.Scopes, d.grant.Audience), " ")
}
