package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/textfile"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// Describe returns the issuer's settings and endpoints.
func (ia *IssuerActions) Describe() oauth.Description { return ia.Issuer.Describe() }

// UpdateClient replaces a client's settings. The result has a secret only if the
// change called for a new one.
func (ia *IssuerActions) UpdateClient(ctx context.Context, actor string, client oauth.Client) (oauth.ClientStatus, error) {
	before, err := ia.Client(ctx, client.ID)
	if err != nil {
		return oauth.ClientStatus{}, err
	}
	after, err := ia.Issuer.UpdateClient(ctx, client)
	return after, ia.done(ctx, actor, clientUpdated, client.ID, changedSettings(before.Client, after.Client), err)
}

// changedSettings names what differs, with the new values of all but secrets and keys.
func changedSettings(before, after oauth.Client) string {
	old, now := settingsOf(before), settingsOf(after)
	either := maps.Clone(old)
	maps.Copy(either, now)
	var changes []string
	for _, name := range slices.Sorted(maps.Keys(either)) {
		switch {
		case bytes.Equal(old[name], now[name]):
		case now[name] == nil:
			changes = append(changes, name+" unset")
		case name == "client_secret" || name == "jwks":
			changes = append(changes, name+" replaced")
		default:
			changes = append(changes, name+" = "+string(now[name]))
		}
	}
	return strings.Join(changes, "; ")
}

func settingsOf(c oauth.Client) (settings map[string]json.RawMessage) {
	// The issuer has stored this client as JSON, or else the result is not used.
	encoded, _ := json.Marshal(c) //nolint:gosec // The caller leaves a secret's value out.
	if json.Unmarshal(encoded, &settings) != nil {
		return map[string]json.RawMessage{}
	}
	return settings
}

// KeySetIn reads a client's public keys: a key set, a certificate or a PEM public key.
func KeySetIn(data []byte) (json.RawMessage, error) {
	if data = bytes.TrimSpace(textfile.Decode(data)); !bytes.HasPrefix(data, []byte("{")) {
		return oauth.KeySetFromPEM(data)
	}
	if !json.Valid(data) {
		return nil, errors.New("the key set is not valid JSON")
	}
	return data, nil
}
