package store

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

const selectClients = `SELECT id, version, self_registered, sealed FROM clients`

func scanClient(row scanner) (c oauth.ClientRecord, _ error) {
	err := row.Scan(&c.ID, &c.Version, &c.SelfRegistered, &c.Sealed)
	return c, orMissing(err, oauth.ErrNotFound)
}

// AddClient implements [oauth.ClientStore].
func (is Issuer) AddClient(ctx context.Context, c oauth.ClientRecord, limit int) error {
	return is.s.write(ctx, func(t *tx) error {
		if limit > 0 {
			if err := t.below(limit, `clients WHERE self_registered`); err != nil {
				return err
			}
		}
		return t.run(`INSERT INTO clients (id, version, self_registered, sealed) VALUES ($1, $2, $3, $4)`,
			c.ID, c.Version, c.SelfRegistered, c.Sealed)
	})
}

// Client implements [oauth.ClientStore].
func (is Issuer) Client(ctx context.Context, id string) (oauth.ClientRecord, error) {
	return scanClient(is.s.row(ctx, selectClients+` WHERE id = $1`, id))
}

// Clients implements [oauth.ClientStore].
func (is Issuer) Clients(ctx context.Context) ([]oauth.ClientRecord, error) {
	return all(ctx, is.s, scanClient, selectClients+` ORDER BY id`)
}

// ReplaceClient implements [oauth.ClientStore].
func (is Issuer) ReplaceClient(ctx context.Context, c oauth.ClientRecord) error {
	return is.s.write(ctx, func(t *tx) error {
		return t.must(oauth.ErrNotFound, `UPDATE clients SET version = version + 1, sealed = $3 WHERE id = $1 AND version = $2`,
			c.ID, c.Version, c.Sealed)
	})
}

// DeleteClient implements [oauth.ClientStore].
func (is Issuer) DeleteClient(ctx context.Context, id string) (held []string, _ error) {
	err := is.s.write(ctx, func(t *tx) (err error) {
		if err = t.must(oauth.ErrNotFound, `DELETE FROM clients WHERE id = $1`, id); err == nil {
			held, err = t.deleteAllowed(`client_id = $1`, id)
		}
		return err
	})
	return held, err
}
