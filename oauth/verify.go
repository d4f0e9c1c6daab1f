package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"
)

// ErrInvalidToken is the answer for an access token that is unknown, expired or
// revoked, or whose user or client may no longer have it.
var ErrInvalidToken = errors.New("oauth: the access token is not valid")

// AccessToken is what a live access token stands for.
type AccessToken struct {
	ClientID string
	Scopes   []string

	// Audience is the client's id if no resource was asked for. The caller must
	// check that it is meant.
	Audience []string

	// Subject is the token's sub: the client's id for client credentials, and
	// whatever a hook chose.
	Subject string

	// User is nil for client credentials. SessionID is the host's session that
	// keeps the token alive, and Proof is that of the login behind it.
	User      *User
	SessionID string
	Proof     Proof

	Expires time.Time
}

// Verify checks one of the issuer's own access tokens, of any format. It calls [Host.User]
// and [Gatekeeper.Decide] once each, and reads the store once, unless that is a
// [TokenWatcher] and the token is cached. An error other than [ErrInvalidToken] means that
// it could not check.
func (is *Issuer) Verify(ctx context.Context, value string) (AccessToken, error) {
	t, d, err := is.verifier.liveToken(ctx, value, accessToken)
	if err != nil {
		return AccessToken{}, err
	}
	g := d.grant
	g.Audience, g.Proof.Methods = slices.Clone(g.Audience), slices.Clone(g.Proof.Methods) // the cache has them too
	return AccessToken{
		ClientID: g.ClientID, Scopes: g.Scopes, Audience: g.audience(), Subject: g.subject(),
		User: d.user, SessionID: g.SessionID, Proof: g.Proof, Expires: t.Expires,
	}, nil
}

// tokenVerifier checks tokens that have been issued, and serves the endpoints that are
// given one: introspection, revocation and userinfo.
type tokenVerifier struct {
	*settings
	admission  *admission
	clientAuth *clientAuthenticator
	clients    *clientRegistry
	jwts       *jwtCodec
	tokens     *tokenRecords
}

// liveToken looks a token up by its hash, even a JWT. That is quicker than checking a
// signature, allows revocation, and means that a forged JWT is never accepted.
func (v *tokenVerifier) liveToken(ctx context.Context, value string, kinds ...tokenKind) (_ *token, _ *authorization, err error) {
	defer func() {
		if errors.Is(err, ErrNotFound) || errors.Is(err, ErrNoLogin) {
			err = ErrInvalidToken
		}
	}()
	t, err := v.tokens.find(ctx, value, kinds...)
	if err != nil {
		return nil, nil, err
	}
	if !t.spent.IsZero() {
		return nil, nil, ErrInvalidToken
	}
	if t.KeyID != "" {
		if _, published, err := v.jwts.publishedKey(ctx, t.KeyID); !published {
			return nil, nil, cmp.Or(err, ErrInvalidToken)
		}
	}
	d := &authorization{grant: &t.Grant}
	d.client, err = v.clients.find(ctx, t.Grant.ClientID)
	if err != nil {
		return nil, nil, err
	}
	own := t.Grant.Type == GrantClientCredentials
	if v.lostAudience(d) != "" || own && !v.allowsGrant(d.client, GrantClientCredentials) {
		return nil, nil, ErrInvalidToken
	}
	v.dropWithdrawn(d)
	if own {
		return t, d, nil
	}
	user, err := v.config.Host.User(ctx, t.Grant.SessionID)
	if err != nil {
		return nil, nil, err
	}
	d.user = &user
	if err := v.admission.admit(ctx, d, nil); err != nil {
		if _, refused := errors.AsType[*refusal](err); refused {
			err = ErrInvalidToken
		}
		return nil, nil, err
	}
	if t.Kind == accessToken && t.Grant.Roles.lostBy(d.user) {
		return nil, nil, ErrInvalidToken
	}
	return t, d, nil
}

func (c *client) serves(audience []string) bool {
	return slices.ContainsFunc(c.Resources, func(resource string) bool { return slices.Contains(audience, resource) })
}

func (c *client) mayIntrospect(t *token) bool {
	return t.Grant.ClientID == c.ID ||
		t.Kind == accessToken && (c.serves(t.Grant.Audience) || c.Type == ResourceServer && len(c.Resources) == 0)
}

// serveIntrospection follows RFC 7662. A token that the caller may not see is
// inactive, like one that does not exist.
func (v *tokenVerifier) serveIntrospection(w http.ResponseWriter, r *http.Request) error {
	caller, form, err := v.clientAuth.clientRequest(r)
	switch {
	case err != nil:
		return err
	case caller.Type == Public:
		return invalidClient("a public client may not introspect")
	case form.Get("token") == "":
		return refuse(invalidRequest, "token is missing")
	}
	t, d, err := v.liveToken(r.Context(), form.Get("token"), accessToken, refreshToken)
	if errors.Is(err, ErrInvalidToken) || err == nil && !caller.mayIntrospect(t) {
		return writeJSON(w, http.StatusOK, claimSet{"active": false})
	} else if err != nil {
		return err
	}
	to := ToIntrospection
	if d.grant.Roles.lostBy(d.user) {
		// A refresh token still works, but only its next use shows what hooks now give.
		to, d.grant.Scopes = Nowhere, without(d.grant.Scopes, d.grant.FromHooks...)
	}
	set := v.accessClaims(d, t, to)
	set["active"], set["token_type"] = true, "Bearer"
	if t.Kind == refreshToken {
		// A server that is handed one must not take it for an access token.
		set["token_type"], set["aud"] = string(refreshToken), v.config.URL
		delete(set, "jti")
	}
	if d.user != nil {
		set["username"] = d.user.Username
	}
	return writeJSON(w, http.StatusOK, set)
}

// serveRevocation follows RFC 7009. It answers alike for another client's token,
// and leaves that alone.
func (v *tokenVerifier) serveRevocation(_ http.ResponseWriter, r *http.Request) error {
	c, form, err := v.clientAuth.clientRequest(r)
	switch {
	case err != nil:
		return err
	case c.Type == ResourceServer:
		return refuse(unauthorized, "a resource server may only introspect")
	case form.Get("token") == "":
		return refuse(invalidRequest, "token is missing")
	}
	t, err := v.tokens.find(r.Context(), form.Get("token"), accessToken, refreshToken)
	switch {
	case errors.Is(err, ErrNotFound) || err == nil && t.Grant.ClientID != c.ID:
		return nil
	case err != nil:
		return err
	case t.Kind == accessToken:
		return v.config.Store.DeleteToken(r.Context(), t.hash)
	}
	return v.tokens.revoke(r.Context(), t.Grant.ID)
}

func (v *tokenVerifier) serveUserinfo(w http.ResponseWriter, r *http.Request) error {
	value, err := bearerToken(r)
	if err != nil {
		return err
	}
	_, d, err := v.liveToken(r.Context(), value, accessToken)
	switch {
	case errors.Is(err, ErrInvalidToken):
		return bearerError(http.StatusUnauthorized, "invalid_token", "the access token is unknown, expired or revoked")
	case err != nil:
		return err
	case d.user == nil || !d.grant.has(scopeOpenID):
		return bearerError(http.StatusForbidden, "insufficient_scope", "the access token lacks the scope openid")
	}
	c := d.client
	claims := v.claimsOf(c, d.grant, d.user)
	set := claims.release(ToUserinfo, d.grant.Requested.Userinfo)
	set["sub"] = d.grant.subject()
	if c.UserinfoAlgorithm == "" && c.UserinfoKeyAlgorithm == "" {
		return writeJSON(w, http.StatusOK, set)
	}

	var body string
	set["iss"], set["aud"] = v.config.URL, c.ID
	if c.UserinfoAlgorithm != "" {
		body, _, err = v.jwts.sign(r.Context(), c, c.UserinfoAlgorithm, typeID, set)
	} else {
		var encoded []byte
		encoded, err = json.Marshal(set)
		body = string(encoded)
	}
	if err != nil {
		return err
	}
	body, err = v.jwts.encrypt(r.Context(), c, c.UserinfoKeyAlgorithm, c.UserinfoContentAlgorithm, body)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/jwt")
	_, _ = io.WriteString(w, body) // fails only if the client has gone.
	return nil
}

// bearerToken reads the header or the form, and never the query, which is logged.
func bearerToken(r *http.Request) (string, error) {
	token := bearerHeader(r)
	if r.Method == http.MethodPost && r.ParseForm() == nil {
		if inForm := r.PostForm.Get("access_token"); token == "" {
			token = inForm
		} else if inForm != "" {
			return "", bearerError(http.StatusBadRequest, invalidRequest, "send the access token in one way only")
		}
	}
	if token == "" {
		// RFC 6750, section 3.1: no error code in the header when nothing was sent.
		failure := bearerError(http.StatusUnauthorized, "invalid_token", "no access token was sent")
		failure.challenge = "Bearer"
		return "", failure
	}
	return token, nil
}

func bearerError(status int, code, description string) *refusal {
	return &refusal{status: status, Code: code, Description: description, challenge: `Bearer error="` + code + `"`}
}
