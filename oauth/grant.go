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

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// grant is what a client has asked for and, in the end, been allowed. It travels
// sealed through the pages, and each code and token then has its own sealed copy,
// so that checking one takes a single read.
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

	// Subject is the host's. SessionID is the session that keeps the tokens alive,
	// which is Held if it exists for nothing else. SID is the one that clients know.
	Subject       string `json:"subject,omitempty"`
	SessionID     string `json:"session,omitempty"`
	Held          bool   `json:"held,omitempty"`
	SID           string `json:"sid,omitempty"`
	SessionReused bool   `json:"reused,omitempty"`
	Proof         Proof  `json:"proof,omitzero"`

	// Roles are those that the hooks saw.
	Roles roleMarks `json:"roles,omitempty"`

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

// deal is a grant with its two parties as they are now.
type deal struct {
	client     *client
	grant      *grant
	user       *User // nil before the login, and for client credentials
	refreshing bool
}

// newDeal reads what the first request of every grant has in common.
func (is *Issuer) newDeal(c *client, grantType string, values url.Values) (*deal, error) {
	g := &grant{ClientID: c.ID, Type: grantType}
	var err error
	if g.Parameters, err = keptParameters(values); err != nil {
		return nil, err
	}
	if g.Scopes, err = is.requestedScopes(c, values.Get("scope")); err != nil {
		return nil, err
	}
	if g.Audience, err = is.requestedAudience(c, values); err != nil {
		return nil, err
	}
	if grantType == GrantClientCredentials {
		g.Scopes = without(g.Scopes, scopeOpenID, scopeOffline)
		return &deal{client: c, grant: g}, nil
	}
	if g.ID = rand.Text(); grantType == GrantImplicit || !is.allowsGrant(c, GrantRefresh) {
		g.Scopes = without(g.Scopes, scopeOffline)
	}
	return &deal{client: c, grant: g}, nil
}

func (d *deal) logIn(login Login) {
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

// release only tidies up: no token leads to these sessions, and they expire.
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

func (is *Issuer) audit(r *http.Request, kind string, d *deal, detail string) {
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
