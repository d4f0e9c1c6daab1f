package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const (
	clientAdded   audit.Kind = "client_added"
	clientUpdated audit.Kind = "client_updated"
	clientDeleted audit.Kind = "client_deleted"

	// clientPrefix keeps a client from posing as a site in the audit trail.
	clientPrefix = "client:"
)

// What a request to [IssuerActions] can find missing.
var (
	ErrNoIssuer = errors.New("there is no issuer; set the option url, which says where it is")
	ErrNoClient = errors.New("no such client")
)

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
		event.Application = clientPrefix + id
	}
	ia.Audit.Record(ctx, madeBy(ctx, actor, event))
	return nil
}

func orNoClient(err error, id string) error {
	if errors.Is(err, oauth.ErrNotFound) {
		return fmt.Errorf("%w: %q; `auth clients list` shows their ids", ErrNoClient, id)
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
	return status, ia.done(ctx, actor, clientAdded, status.ID, client.Name, err)
}

// RotateSecret returns the client with its new secret.
func (ia *IssuerActions) RotateSecret(ctx context.Context, actor, id string) (oauth.ClientStatus, error) {
	status, err := ia.Issuer.RotateClientSecret(ctx, id)
	return status, ia.done(ctx, actor, clientUpdated, id, "a new secret", err)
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
		return ids, ia.done(ctx, actor, clientUpdated, id, "keys fetched again", err)
	}
	err := ia.Issuer.SetClientKeys(ctx, id, keys.JWKS, keys.URL)
	return nil, ia.done(ctx, actor, clientUpdated, id, "new keys", err)
}

// DeleteClient deletes a client with its consents and tokens.
func (ia *IssuerActions) DeleteClient(ctx context.Context, actor, id string) error {
	return ia.done(ctx, actor, clientDeleted, id, "", ia.Issuer.DeleteClient(ctx, id))
}
