package oauth

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/gatehouse-auth/gatehouse/oauth/internal/keyring"
)

// ErrFixedKey is the answer to a rotation when the key comes from a certificate.
var ErrFixedKey = keyring.ErrFixed

// Rotation is a way to change keys.
type Rotation string

// The rotations.
const (
	// RotatePlanned has the next keys take over as soon as they have been published
	// for [KeyConfig.PublishAhead]. As a rule they have.
	RotatePlanned Rotation = "planned"

	// RotateNow does not wait for that.
	RotateNow Rotation = "now"

	// RotateEmergency withdraws every key and makes new ones. What the old ones
	// signed stops verifying, and clients fail until they fetch the new ones.
	RotateEmergency Rotation = "emergency"
)

// KeyStatus describes one of the issuer's keys.
type KeyStatus struct {
	ID        string `json:"kid"`
	Algorithm string `json:"alg"`
	Use       string `json:"use"`

	// State is "next", "current" or "retired". All three are published.
	State string `json:"state"`

	// The key is in use between these times, as far as they are decided.
	From  time.Time `json:"from,omitzero"`
	Until time.Time `json:"until,omitzero"`
}

// Keys lists the issuer's keys.
func (is *Issuer) Keys(ctx context.Context) ([]KeyStatus, error) {
	keys, err := is.keys.Latest(ctx)
	list, now := make([]KeyStatus, len(keys)), is.config.Now()
	for i, key := range keys {
		list[i] = KeyStatus{ID: key.JWK.KeyID, Algorithm: key.JWK.Algorithm, Use: key.JWK.Use, State: "current", From: key.From, Until: key.Until}
		if key.Waiting(now) {
			list[i].State = "next"
		} else if key.Retired(now) {
			list[i].State = "retired"
		}
	}
	return list, err
}

// RotateKeys changes the keys of every algorithm.
func (is *Issuer) RotateKeys(ctx context.Context, how Rotation) error {
	switch how {
	case RotatePlanned, RotateNow:
		return is.keys.Rotate(ctx, how == RotateNow)
	case RotateEmergency:
		return is.keys.Withdraw(ctx)
	}
	return fmt.Errorf("oauth: there is no rotation %q", how)
}

// maintainKeys keeps a retired key while a token that it signed can be live, or
// can come back as the hint of a logout.
func (is *Issuer) maintainKeys(ctx context.Context) error {
	clients, err := is.Clients(ctx)
	if err != nil {
		return err
	}
	retention := 24 * time.Hour
	for _, c := range append(clients, ClientStatus{}) {
		lifetimes := c.Lifetimes.or(is.config.Lifetimes)
		retention = max(retention, lifetimes.AccessToken, lifetimes.Session, lifetimes.RefreshToken)
	}
	return is.keys.Maintain(ctx, retention+clockSkew)
}

func (is *Issuer) serveJWKS(w http.ResponseWriter, r *http.Request) error {
	// Read the latest keys: a client that is looking for a key which another node has just
	// made will not ask twice.
	keys, err := is.keys.Latest(r.Context())
	if err != nil {
		return err
	}
	var set jose.JSONWebKeySet
	for _, key := range keys {
		// A client that saw a next or retired key for encryption might choose it.
		if now := is.config.Now(); key.JWK.Use == "sig" || !key.Waiting(now) && !key.Retired(now) {
			set.Keys = append(set.Keys, key.JWK.Public())
		}
	}
	w.Header().Del("Pragma")
	w.Header().Set("Cache-Control", "public, max-age=300")
	return writeJSON(w, http.StatusOK, set)
}

// SigningKeyID returns the id of the key that [Issuer.Sign] uses now, as a rule from
// memory. A caller that keeps what it had signed must drop it when this changes.
func (is *Issuer) SigningKeyID(ctx context.Context) (string, error) {
	key, err := is.keys.Current(ctx, is.algorithmOr(""))
	return key.KeyID, err
}

// Sign returns a JWT that verifies against the published keys. The claims must
// encode as a JSON object; iss, iat, exp and jti are set here. The life is at
// most an hour, and typ is one of the caller's own, such as "identity+jwt".
//
// Many clients ignore typ, so an aud that is a client's id could pass for an ID
// token there. Sign refuses the ids of configured clients for that reason.
func (is *Issuer) Sign(ctx context.Context, typ string, life time.Duration, claims any) (string, error) {
	bare := strings.TrimPrefix(strings.ToLower(typ), "application/")
	if !isWord(typ) || slices.Contains([]string{"jwt", typeAccess, typeLogout}, bare) || life <= 0 || life > time.Hour {
		return "", errors.New("oauth: Sign needs a typ that the issuer does not use itself, and a life of at most an hour")
	}
	var members map[string]json.RawMessage
	var standard jwt.Claims
	encoded, err := json.Marshal(claims)
	if err != nil || json.Unmarshal(encoded, &members) != nil || json.Unmarshal(encoded, &standard) != nil {
		return "", errors.New("oauth: the claims must encode as a JSON object, whose standard members have their usual types")
	}
	if slices.ContainsFunc(standard.Audience, func(audience string) bool { return is.configured[audience] != nil }) {
		return "", errors.New("oauth: the audience is the id of a client, which could take the JWT for an ID token")
	}
	set, now := claimSet{}, is.config.Now()
	for name, value := range members {
		set[name] = value
	}
	set["iss"], set["iat"], set["exp"], set["jti"] = is.config.URL, now.Unix(), now.Add(life).Unix(), rand.Text()
	token, _, err := is.jwts.sign(ctx, nil, "", typ, set)
	return token, err
}
