package provider

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// Token is what another issuer's access token stands for.
type Token struct {
	// Vouched is nil for a token that a client holds for itself.
	Vouched *Vouched

	// Client is qualified as users' names are, or empty if the token names none.
	Client string
	Scopes []string
}

// VerifyToken checks a JWT that the provider made for an audience.
func (p *Provider) VerifyToken(ctx context.Context, raw, audience string) (Token, error) {
	said, err := p.verify(ctx, raw, oidc.Config{ClientID: audience})
	vendor := p.preset()
	marks := vendor.clientClaims
	switch {
	case err != nil:
		return Token{}, err
	case audience == p.ClientID || !said.isAccessToken(typeOf(raw)) || marks != nil && !said.hasAny(marks...):
		return Token{}, refuse("the JWT is no access token")
	case said["cnf"] != nil:
		return Token{}, refuse("the token is bound to a key, and so is no bearer token")
	}
	// Whoever asked for the token chose its scopes.
	vouched, err := p.vouch(said, false)
	if err != nil {
		return Token{}, err
	}
	token := Token{Vouched: &vouched, Scopes: strings.Fields(strings.Join(append(said.texts("scope"), said.texts("scp")...), " "))}
	token.Scopes = slices.DeleteFunc(token.Scopes, func(scope string) bool { return !isVisibleASCII(scope) })
	client := cmp.Or(said.text("client_id"), said.text("azp"), said.text("cid"), said.text("appid"), said.text("clientId"))
	if said.namesNoUser(client) || vendor.idIsSubject && said[vendor.idClaim] == nil {
		token.Vouched, client = nil, cmp.Or(client, said.text("sub"))
	}
	if !isVisibleASCII(client) {
		return Token{}, refuse("the client's id holds a space or a character that is not ASCII")
	} else if client != "" {
		token.Client = client + "@" + p.Name
	}
	return token, nil
}

// namesNoUser reports whether a client holds the token for itself.
func (c claims) namesNoUser(client string) bool {
	subject := c.text("sub")
	standard := subject == client // RFC 9068, section 2.2
	auth0 := c.text("gty") == "client-credentials" || subject == client+"@clients"

	// Entra sends idtyp only if it is set to. A user's sub differs from their oid, except
	// in B2C, and a user's token has scopes.
	entra := c.text("idtyp") == "app" || subject == c.text("oid") && !c.hasAny("idtyp", "scp", "tfp")

	// Keycloak's mappers can be removed. The name alone will not do, since a person
	// could choose it, but a person has a session.
	keycloak := c.hasAny("clientHost", "clientAddress") ||
		c.text("preferred_username") == "service-account-"+strings.ToLower(client) && !c.hasAny("sid", "session_state")
	return standard || auth0 || entra || keycloak
}

func isVisibleASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

// isAccessToken goes by the type where there is one. Many issuers give none, and then
// it looks for what only their other tokens hold.
func (c claims) isAccessToken(headerType string) bool {
	switch kind := strings.TrimPrefix(strings.ToLower(headerType), "application/"); {
	case kind != "" && kind != "jwt":
		return kind == "at+jwt"
	case c["typ"] != nil:
		return strings.EqualFold(c.text("typ"), "Bearer")
	case c["token_use"] != nil:
		return c.text("token_use") == "access"
	}
	return !c.hasAny("nonce", "at_hash", "c_hash", "events")
}

// ClaimedIssuer returns the issuer that a token names, unchecked, or "" if it is no JWT.
func ClaimedIssuer(raw string) string {
	var claimed jwt.Claims
	if token, err := jwt.ParseSigned(raw, publicKeyAlgorithms); err != nil || token.UnsafeClaimsWithoutVerification(&claimed) != nil {
		return ""
	}
	return claimed.Issuer
}

func typeOf(raw string) string {
	token, err := jwt.ParseSigned(raw, publicKeyAlgorithms)
	if err != nil {
		return ""
	}
	kind, _ := token.Headers[0].ExtraHeaders[jose.HeaderType].(string)
	return kind
}

// logoutLife is how long after its making a logout token is accepted. Older versions of
// Keycloak give it no expiry.
const logoutLife = time.Hour

// verifyLogout checks a token of OpenID Connect Back-Channel Logout 1.0, section 2.6.
func (p *Provider) verifyLogout(ctx context.Context, raw string) (Logout, error) {
	said, err := p.verify(ctx, raw, oidc.Config{ClientID: p.ClientID, SkipExpiryCheck: true})
	if err != nil {
		return Logout{}, err
	}
	now, issued, expires := p.Now(), said.moment("iat"), said.moment("exp")
	logout := Logout{Provider: p.Name, Subject: said.text("sub"), SessionID: said.text("sid"), Expires: issued.Add(logoutLife)}
	switch {
	case said.object("events").object("http://schemas.openid.net/event/backchannel-logout") == nil || said["nonce"] != nil:
		return Logout{}, refuse("the JWT is no logout token")
	case logout.Subject == "" && logout.SessionID == "":
		return Logout{}, refuse("the logout token has neither sub nor sid")
	case !now.Before(logout.Expires) || said["exp"] != nil && now.After(expires.Add(clockSkew)):
		return Logout{}, refuse("the logout token has expired")
	}
	logout.SubjectID = p.Issuer + " " + logout.Subject
	// The signature is left out, since it can be spelled in several ways.
	logout.Token = secret.Hash(raw[:strings.LastIndexByte(raw, '.')])
	return logout, nil
}
