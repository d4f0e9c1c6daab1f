package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// What a request to [IssuerActions] can find missing.
var (
	ErrNoIssuer = errors.New("there is no issuer; set the option url, which says where it is")
	errNoClient = errors.New("no such client")
)

func orNoClient(err error, id string) error {
	if errors.Is(err, oauth.ErrNotFound) {
		return fmt.Errorf("%w: %q; `auth clients list` shows their ids", errNoClient, id)
	}
	return err
}

// Clients lists all clients, with no secrets.
func (ia *IssuerActions) Clients(ctx context.Context) ([]oauth.ClientStatus, error) {
	return ia.Issuer.Clients(ctx)
}

// Client returns one client, with no secret.
func (ia *IssuerActions) Client(ctx context.Context, id string) (oauth.ClientStatus, error) {
	status, err := ia.Issuer.Client(ctx, id)
	return status, orNoClient(err, id)
}

// AddClient returns the new client with its secret, which cannot be seen again.
func (ia *IssuerActions) AddClient(ctx context.Context, actor string, client oauth.Client) (oauth.ClientStatus, error) {
	status, err := ia.Issuer.AddClient(ctx, client)
	return status, ia.done(ctx, actor, audit.ClientAdded, status.ID, client.Name, err)
}

// UpdateClient replaces a client's settings. The result has a secret only if the
// change called for a new one.
func (ia *IssuerActions) UpdateClient(ctx context.Context, actor string, client oauth.Client) (oauth.ClientStatus, error) {
	before, err := ia.Client(ctx, client.ID)
	if err != nil {
		return oauth.ClientStatus{}, err
	}
	after, err := ia.Issuer.UpdateClient(ctx, client)
	return after, ia.done(ctx, actor, audit.ClientUpdated, client.ID, changedSettings(before.Client, after.Client), err)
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

// RotateSecret returns the client with its new secret.
func (ia *IssuerActions) RotateSecret(ctx context.Context, actor, id string) (oauth.ClientStatus, error) {
	status, err := ia.Issuer.RotateClientSecret(ctx, id)
	return status, ia.done(ctx, actor, audit.ClientUpdated, id, "a new secret", err)
}

// ClientKeys are a client's public keys, or their URL.
type ClientKeys struct {
	JWKS json.RawMessage `json:"jwks,omitempty"`
	URL  string          `json:"jwks_uri,omitempty"`
}

// UpdateKeys replaces a client's keys. Given none, it fetches them again from
// their URL and returns their ids.
func (ia *IssuerActions) UpdateKeys(ctx context.Context, actor, id string, keys ClientKeys) ([]string, error) {
	if len(keys.JWKS) == 0 && keys.URL == "" {
		ids, err := ia.Issuer.RefreshClientKeys(ctx, id)
		if _, known := errors.AsType[*oauth.ClientError](err); err != nil && !known && !errors.Is(err, oauth.ErrNotFound) {
			err = &oauth.ClientError{ID: id, Err: err} // the client's server is at fault
		}
		return ids, ia.done(ctx, actor, audit.ClientUpdated, id, "keys fetched again", err)
	}
	err := ia.Issuer.SetClientKeys(ctx, id, keys.JWKS, keys.URL)
	return nil, ia.done(ctx, actor, audit.ClientUpdated, id, "new keys", err)
}

// DeleteClient deletes a client with its consents and tokens.
func (ia *IssuerActions) DeleteClient(ctx context.Context, actor, id string) error {
	return ia.done(ctx, actor, audit.ClientDeleted, id, "", ia.Issuer.DeleteClient(ctx, id))
}

// KeySetIn reads a client's public keys: a key set, a certificate or a PEM public key.
func KeySetIn(data []byte) (json.RawMessage, error) {
	data = bytes.TrimSpace(textfile.Lines(data))
	if !bytes.HasPrefix(data, []byte("{")) {
		return oauth.KeySetFromPEM(data)
	}
	if !json.Valid(data) {
		return nil, errors.New("the key set is not valid JSON")
	}
	return data, nil
}

// IssuerActions carries out an operator's requests about clients and keys, and
// audits them.
type IssuerActions struct {
	Issuer *oauth.Issuer
	Audit  *audit.Log
}

// done audits a change to a client, or to the keys if there is no id, unless it failed.
func (ia *IssuerActions) done(ctx context.Context, actor string, kind audit.Kind, id, detail string, err error) error {
	if err != nil {
		return orNoClient(err, id)
	}
	event := audit.Event{Kind: kind, Detail: detail}
	if id != "" {
		event.Application = audit.ClientPrefix + id
	}
	ia.Audit.Record(ctx, madeBy(ctx, actor, event))
	return nil
}

// Describe returns the issuer's settings and endpoints.
func (ia *IssuerActions) Describe() oauth.Description { return ia.Issuer.Describe() }

// Keys lists the issuer's keys.
func (ia *IssuerActions) Keys(ctx context.Context) ([]oauth.KeyStatus, error) {
	return ia.Issuer.Keys(ctx)
}

// RotateKeys changes the issuer's keys, and lists them.
func (ia *IssuerActions) RotateKeys(ctx context.Context, actor string, how oauth.Rotation) ([]oauth.KeyStatus, error) {
	if how != oauth.RotatePlanned && how != oauth.RotateNow && how != oauth.RotateEmergency {
		return nil, invalid("The rotation must be planned, now or emergency.")
	}
	if err := ia.done(ctx, actor, audit.KeysRotated, "", string(how), ia.Issuer.RotateKeys(ctx, how)); err != nil {
		return nil, err
	}
	return ia.Keys(ctx)
}
