package oauth

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// grant is what a client has asked for and, in the end, been allowed. It is carried,
// sealed, through the pages. Each code and token then has its own sealed copy, so that
// checking one takes a single read.
type grant struct {
	ID       string   `json:"id,omitempty"`
	ClientID string   `json:"client"`
	Type     string   `json:"type"`
	Scopes   []string `json:"scopes,omitempty"`
	Audience []string `json:"audience,omitempty"`

	Parameters map[string]string `json:"parameters,omitempty"`
	Form       map[string]string `json:"form,omitempty"`
	Requested  RequestedClaims   `json:"requested,omitzero"`
	hookState

	// Subject is the host's id for the user. SessionID is the session that keeps the tokens
	// alive, and Held is set if it exists only for this grant. SID is the session id that
	// clients are told.
	Subject       string `json:"subject,omitempty"`
	SessionID     string `json:"session,omitempty"`
	Held          bool   `json:"held,omitempty"`
	SID           string `json:"sid,omitempty"`
	SessionReused bool   `json:"reused,omitempty"`
	Proof         Proof  `json:"proof,omitzero"`

	// Roles are those that the hooks saw.
	Roles roleHashes `json:"roles,omitempty"`

	// Ends is when refreshing must stop.
	Ends time.Time `json:"ends,omitzero"`
}

// hookState is what hooks have added to a grant.
type hookState struct {
	FromHooks []string                   `json:"from_hooks,omitempty"` // scopes
	Custom    map[string]json.RawMessage `json:"custom,omitempty"`
	Response  map[string]json.RawMessage `json:"response,omitempty"`
	Claims    map[string]claimEdit       `json:"claims,omitempty"`
}

// An authorization is a grant together with its client and its user as they are now.
type authorization struct {
	client     *client
	grant      *grant
	user       *User // nil before the login, and for client credentials
	refreshing bool
}

// newAuthorization reads what the first request of every grant has in common.
func (is *Issuer) newAuthorization(c *client, grantType string, values url.Values) (*authorization, error) {
	g := &grant{ClientID: c.ID, Type: grantType}
	var err error
	g.Parameters, err = keptParameters(values)
	if err != nil {
		return nil, err
	}
	g.Scopes, err = is.requestedScopes(c, values.Get("scope"))
	if err != nil {
		return nil, err
	}
	g.Audience, err = is.requestedAudience(c, values)
	if err != nil {
		return nil, err
	}
	if grantType == GrantClientCredentials {
		g.Scopes = without(g.Scopes, scopeOpenID, scopeOffline)
		return &authorization{client: c, grant: g}, nil
	}
	g.ID = rand.Text()
	if grantType == GrantImplicit || !is.allowsGrant(c, GrantRefresh) {
		g.Scopes = without(g.Scopes, scopeOffline)
	}
	return &authorization{client: c, grant: g}, nil
}

func (d *authorization) logIn(login Login) {
	g := d.grant
	d.user, g.Subject, g.SessionID, g.SID, g.Proof = &login.User, login.User.Subject, login.SessionID, login.SessionID, login.Proof
}

func (g *grant) has(scope string) bool { return slices.Contains(g.Scopes, scope) }

// subject is the sub that clients are told.
func (g *grant) subject() string {
	var chosen string
	switch {
	case g.Claims["sub"].Value != nil && json.Unmarshal(g.Claims["sub"].Value, &chosen) == nil:
		return chosen
	case g.Type == GrantClientCredentials:
		return g.ClientID
	}
	return g.Subject
}

// audience defaults to the client itself, so that no token is good everywhere.
func (g *grant) audience() []string {
	if len(g.Audience) == 0 {
		return []string{g.ClientID}
	}
	return g.Audience
}

func (g *grant) record(expires time.Time) GrantRecord {
	if g.ID == "" {
		return GrantRecord{}
	}
	record := GrantRecord{ID: g.ID, Subject: g.Subject, ClientID: g.ClientID, Expires: expires}
	if g.Held {
		record.HeldSession = g.SessionID
	}
	return record
}

// tokenKind keeps a value of one kind from passing for another.
type tokenKind string

const (
	codeToken    tokenKind = "code"
	deviceToken  tokenKind = "device_code"
	accessToken  tokenKind = "access_token"
	refreshToken tokenKind = "refresh_token"
)

// token is what the store holds, sealed, for a code or a token.
type token struct {
	Kind    tokenKind `json:"kind"`
	Grant   grant     `json:"grant"`
	Issued  time.Time `json:"issued"`
	Expires time.Time `json:"expires"`

	// ID is an access token's jti, and KeyID is the key that signed it, if any.
	ID    string `json:"jti,omitempty"`
	KeyID string `json:"kid,omitempty"`

	hash  []byte
	spent time.Time
	size  uint32 // as stored
}

func (is *Issuer) sealToken(hash []byte, t token) (*TokenRecord, error) {
	sealed, err := secret.SealJSON(is.tokenKey, t)
	return &TokenRecord{Hash: hash, Sealed: sealed, Expires: t.Expires}, err
}

// findToken returns [ErrNotFound] unless the token is of one of the kinds, and
// is live or has been spent.
func (is *Issuer) findToken(ctx context.Context, value string, kinds ...tokenKind) (*token, error) {
	if len(value) < minTokenBytes || len(value) > maxTokenBytes {
		return nil, ErrNotFound
	}
	t, err := is.loadToken(ctx, value)
	if err == nil && !slices.Contains(kinds, t.Kind) {
		return nil, ErrNotFound
	}
	return t, err
}

// revoke ends a grant with all its tokens, even if the caller has gone.
func (is *Issuer) revoke(ctx context.Context, grantID string) error {
	held, err := is.config.Store.DeleteGrant(context.WithoutCancel(ctx), grantID)
	is.release(ctx, held)
	return err
}

// release ends sessions that existed only for a grant. A failure is only logged: no token
// leads to these sessions, and they expire.
func (is *Issuer) release(ctx context.Context, sessionIDs ...string) {
	keeper, ok := is.config.Host.(SessionKeeper)
	for _, id := range sessionIDs {
		if !ok || id == "" {
			continue
		}
		if err := keeper.Release(context.WithoutCancel(ctx), id); err != nil && !errors.Is(err, ErrNoLogin) {
			is.config.Logger.ErrorContext(ctx, "could not end the session of a grant", "error", err.Error())
		}
	}
}

func (is *Issuer) audit(r *http.Request, kind string, d *authorization, detail string) {
	if is.config.Audit == nil {
		return
	}
	event := Event{Kind: kind, ClientID: d.client.ID, Address: is.config.Address(r), Detail: detail}
	if d.grant != nil {
		event.Subject = d.grant.Subject
	}
	if d.user != nil {
		event.Username = d.user.Username
	}
	is.config.Audit(r.Context(), event)
}

// maxCachedBytes is of sealed tokens, which is room for about 50,000 plain ones.
const maxCachedBytes = 24 << 20

// TokenWatcher is a [Store] that knows, with no query, whether a token may have
// been deleted. The issuer then keeps access tokens in memory.
type TokenWatcher interface {
	// Mark returns the present position in the store's sequence of changes.
	Mark() uint64

	// Kept reports whether a token that was read after the mark is certain not to have been
	// deleted since. It may still have expired. The subject is that of its grant, or "".
	Kept(mark uint64, hash []byte, subject string) bool
}

// tokenCache holds access tokens, which never change. Their client, key and user
// are checked at each use all the same.
type tokenCache struct {
	watcher TokenWatcher // nil turns the cache off
	entries *otter.Cache[secret.Digest, *cachedToken]
}

type cachedToken struct {
	token
	mark uint64
}

func newTokenCache(store Store) tokenCache {
	watcher, ok := store.(TokenWatcher)
	if !ok {
		return tokenCache{}
	}
	return tokenCache{watcher, otter.Must(&otter.Options[secret.Digest, *cachedToken]{
		MaximumWeight: maxCachedBytes,
		Weigher:       func(_ secret.Digest, cached *cachedToken) uint32 { return cached.size },
	})}
}

// loadToken returns a token whose fields the caller may replace, but not write into.
func (is *Issuer) loadToken(ctx context.Context, value string) (*token, error) {
	cache, now := is.tokens, is.config.Now()
	if cache.watcher == nil {
		return is.readToken(ctx, value, now)
	}
	key := secret.Hash(value)
	if known, ok := cache.entries.GetIfPresent(key); ok && now.Before(known.Expires) && cache.watcher.Kept(known.mark, known.hash, known.Grant.Subject) {
		return new(known.token), nil
	}
	// The mark comes first, so that a deletion during the read counts as later.
	mark := cache.watcher.Mark()
	t, err := is.readToken(ctx, value, now)
	if err == nil && t.Kind == accessToken {
		cache.entries.Set(key, &cachedToken{*t, mark})
	}
	return t, err
}

func (is *Issuer) readToken(ctx context.Context, value string, now time.Time) (*token, error) {
	record, err := is.config.Store.Token(ctx, tokenHash(value), now)
	if err != nil {
		return nil, err
	}
	t, err := secret.OpenJSON[*token](is.tokenKey, record.Sealed)
	if err != nil {
		return nil, err
	}
	t.hash, t.spent, t.size = record.Hash, record.Spent, uint32(len(record.Sealed)) //nolint:gosec // Kilobytes.
	return t, nil
}
