package oauth

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	minTokenBytes = 22
	maxTokenBytes = 16 << 10

	timeDigits = 12
)

// newOpaqueToken puts the time before the random part. See [tokenHash].
func newOpaqueToken(now time.Time) string {
	return fmt.Sprintf("%0*x%s", timeDigits, now.UnixMilli(), secret.NewToken())
}

// tokenHash keeps an opaque token's time in front of the hash, so that new tokens are
// neighbours in the store's index. With a bare hash, each would be written to a different
// page.
func tokenHash(value string) []byte {
	if len(value) > timeDigits && secret.IsToken(value[timeDigits:]) {
		if issued, err := hex.DecodeString(value[:timeDigits]); err == nil {
			return append(issued, hash(value)...)
		}
	}
	return hash(value)
}

// isAccessToken checks the form in RFC 6750, section 2.1.
func isAccessToken(token string) bool {
	return len(token) >= minTokenBytes && len(token) <= maxTokenBytes &&
		!strings.ContainsFunc(strings.TrimRight(token, "="), func(r rune) bool { return !inScopeWord(r) && !strings.ContainsRune(".~+/", r) })
}

// minter makes access, ID and refresh tokens. Its caller has admitted the user, and stores
// the records.
type minter struct {
	*settings
	key    secret.Key
	hooks  *hookRunner
	jwts   *jwtCodec
	tokens *tokenRecords
}

// expiry is that of the access token and the ID token.
func (m *minter) expiry(d *authorization, now time.Time) (time.Time, error) {
	expires := now.Add(m.lifetimes(d.client).AccessToken)
	var chosen int64
	if json.Unmarshal(d.grant.Claims["exp"].Value, &chosen) == nil && chosen < expires.Unix() {
		expires = time.Unix(chosen, 0)
		if !expires.After(now) {
			return expires, refuse(accessDenied, "the time for which access was allowed has passed")
		}
	}
	return expires, nil
}

// mintAccess makes an access token, and returns the response's members for it
// with the record to store.
func (m *minter) mintAccess(ctx context.Context, d *authorization, now time.Time) (claimSet, *TokenRecord, error) {
	value, err := m.hooks.customAccessToken(ctx, d)
	if err != nil {
		return nil, nil, err
	}
	t := token{Kind: accessToken, Grant: *d.grant, Issued: now, ID: rand.Text()}
	t.Grant.Parameters, t.Grant.Form, t.Grant.hookState = nil, nil, hookState{Claims: d.grant.Claims, FromHooks: d.grant.FromHooks}
	if !d.grant.carriesRights() {
		t.Grant.Roles = nil
	}
	t.Expires, err = m.expiry(d, now)
	if err != nil {
		return nil, nil, err
	}
	if value == "" && cmp.Or(d.client.TokenFormat, m.config.TokenFormat) == JWT {
		value, err = m.accessJWT(ctx, d, &t)
		if err != nil {
			return nil, nil, err
		}
	} else if value == "" {
		value = newOpaqueToken(now)
	}
	response := claimSet{"access_token": value, "token_type": "Bearer", "expires_in": t.Expires.Unix() - now.Unix()}
	if len(d.grant.Scopes) > 0 {
		response["scope"] = strings.Join(d.grant.Scopes, " ")
	}
	for name, member := range d.grant.Response {
		response[name] = member
	}
	record, err := m.tokens.seal(tokenHash(value), t)
	return response, record, err
}

// accessClaims are those of RFC 9068, which introspection returns too.
func (s *settings) accessClaims(d *authorization, t *token, to Destination) claimSet {
	g := d.grant
	claims := s.claimsOf(d.client, g, d.user)
	set := claims.release(to, nil)
	set["iss"], set["sub"], set["client_id"], set["jti"] = s.config.URL, g.subject(), g.ClientID, t.ID
	set["iat"], set["nbf"], set["exp"] = t.Issued.Unix(), t.Issued.Unix(), t.Expires.Unix()
	set["scope"] = strings.Join(g.Scopes, " ")
	set["aud"] = g.audience()
	if len(g.audience()) == 1 {
		set["aud"] = g.audience()[0]
	}
	if d.user != nil {
		g.addProof(set)
	}
	return set
}

func (g *grant) addProof(set claimSet) {
	set["auth_time"], set["sid"] = g.Proof.Time.Unix(), g.SID
	if g.Proof.ACR != "" {
		set["acr"] = g.Proof.ACR
	}
	if len(g.Proof.Methods) > 0 {
		set["amr"] = g.Proof.Methods
	}
}

func (m *minter) accessJWT(ctx context.Context, d *authorization, t *token) (value string, err error) {
	value, t.KeyID, err = m.jwts.sign(ctx, nil, d.client.AccessTokenAlgorithm, typeAccess, m.accessClaims(d, t, ToAccessToken))
	if err != nil {
		return "", err
	}
	reader := d.client
	if len(d.grant.Audience) > 0 {
		reader = m.decrypterOf(d.grant.Audience)
	}
	switch {
	case reader == nil:
	case len(d.grant.Audience) > 1:
		return "", refuse(invalidTarget, "one of the resources has its tokens encrypted; ask for it alone")
	default:
		value, err = m.jwts.encrypt(ctx, reader, reader.AccessTokenKeyAlgorithm, reader.AccessTokenContentAlgorithm, value)
	}
	if len(value) > maxTokenBytes {
		return "", fmt.Errorf("the access token is longer than %d bytes; send fewer claims to it, or make it opaque", maxTokenBytes)
	}
	return value, err
}

// decrypterOf returns the configured client that wants the tokens of one of the
// audiences encrypted, or nil.
func (m *minter) decrypterOf(audience []string) *client {
	for _, defined := range m.config.Clients {
		if defined.AccessTokenKeyAlgorithm != "" && m.configured[defined.ID].serves(audience) {
			return m.configured[defined.ID]
		}
	}
	return nil
}

// addIDToken adds an ID token to a response, bound to its code and access token.
func (m *minter) addIDToken(ctx context.Context, d *authorization, response claimSet, now time.Time) error {
	c, g := d.client, d.grant
	expires, err := m.expiry(d, now)
	if err != nil {
		return err
	}
	claims := m.claimsOf(c, g, d.user)
	if g.has("email") && claims.resolve("email").value == nil && !d.refreshing {
		m.config.Logger.WarnContext(ctx, "a client asked for an email address, and the user has none; "+
			"fill in the mail attribute, or map another to the claim email", "client", c.ID, "user", d.user.Username)
	}
	set := claims.release(ToIDToken, g.Requested.IDToken)
	set["iss"], set["sub"], set["aud"], set["azp"] = m.config.URL, g.subject(), c.ID, c.ID
	set["iat"], set["exp"] = now.Unix(), expires.Unix()
	g.addProof(set)
	if nonce := g.Parameters["nonce"]; nonce != "" && !d.refreshing {
		set["nonce"] = nonce
	}
	for claim, member := range map[string]string{"at_hash": "access_token", "c_hash": "code"} {
		if value, ok := response[member].(string); ok {
			set[claim] = halfHash(m.algorithmOr(c.IDTokenAlgorithm), value)
		}
	}
	signed, _, err := m.jwts.sign(ctx, c, c.IDTokenAlgorithm, typeID, set)
	if err == nil {
		response["id_token"], err = m.jwts.encrypt(ctx, c, c.IDTokenKeyAlgorithm, c.IDTokenContentAlgorithm, signed)
	}
	return err
}

// mintRefresh derives a refresh token from the one before it, under the issuer's key. A
// retry therefore gets the same successor. If it got a new one, a thief and the client
// could each go on refreshing, and the reuse would never be noticed.
func (m *minter) mintRefresh(c *client, g grant, given *token, now time.Time) (string, *TokenRecord, error) {
	value := secret.NewToken()
	if given != nil && given.Kind == refreshToken {
		value = m.key.For("next refresh token", string(given.hash)).Tag()
	} else {
		g.Ends = now.Add(m.lifetimes(c).grant())
	}
	t := token{Kind: refreshToken, Grant: g, Issued: now, Expires: now.Add(m.lifetimes(c).RefreshToken)}
	if g.Ends.Before(t.Expires) {
		t.Expires = g.Ends
	}
	record, err := m.tokens.seal(hash(value), t)
	return value, record, err
}
