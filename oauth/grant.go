package oauth

import (
	"crypto/rand"
	"encoding/json"
	"net/url"
	"slices"
	"time"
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
func (s *settings) newAuthorization(c *client, grantType string, values url.Values) (*authorization, error) {
	g := &grant{ClientID: c.ID, Type: grantType}
	var err error
	g.Parameters, err = keptParameters(values)
	if err != nil {
		return nil, err
	}
	g.Scopes, err = s.requestedScopes(c, values.Get("scope"))
	if err != nil {
		return nil, err
	}
	g.Audience, err = s.requestedAudience(c, values)
	if err != nil {
		return nil, err
	}
	if grantType == GrantClientCredentials {
		g.Scopes = without(g.Scopes, scopeOpenID, scopeOffline)
		return &authorization{client: c, grant: g}, nil
	}
	g.ID = rand.Text()
	if grantType == GrantImplicit || !s.allowsGrant(c, GrantRefresh) {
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
