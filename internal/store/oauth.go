package store

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

// Issuer is the store as the issuer sees it. It implements [oauth.Store].
type Issuer struct{ s *Store }

// Issuer returns the issuer's part of the store.
func (s *Store) Issuer() Issuer { return Issuer{s} }

// SaveTokens implements [oauth.TokenStore].
func (is Issuer) SaveTokens(ctx context.Context, i oauth.Issuance) error {
	const insertToken = `INSERT INTO tokens (hash, grant_id, sealed, expires_at) VALUES ($1, $2, $3, $4)`
	grantID := sql.NullString{String: i.Grant.ID, Valid: i.Grant.ID != ""}
	return is.s.write(ctx, func(t *tx) error {
		err := t.saveGrant(i)
		if record := i.Access; err == nil && record != nil {
			err = t.run(insertToken, record.Hash, grantID, record.Sealed, at(record.Expires))
		}
		if record := i.Next; err == nil && record != nil {
			err = t.run(insertToken+` ON CONFLICT DO NOTHING`, record.Hash, grantID, record.Sealed, at(record.Expires))
		}
		return err
	})
}

func (t *tx) saveGrant(i oauth.Issuance) error {
	const extend = `expires_at = CASE WHEN expires_at < $2 THEN $2 ELSE expires_at END`
	g := i.Grant
	switch {
	case g.ID == "":
		return nil
	case i.Spends == nil:
		return t.run(`INSERT INTO grants (id, account_id, client_id, held_session, expires_at) VALUES ($1, $2, $3, $4, $5)`,
			g.ID, g.Subject, g.ClientID, g.HeldSession, at(g.Expires))
	}
	if err := t.must(oauth.ErrUsed, `UPDATE grants SET `+extend+`, held_session = $3 WHERE id = $1`, g.ID, at(g.Expires), g.HeldSession); err != nil {
		return err
	}
	return t.must(oauth.ErrUsed, `UPDATE tokens SET `+extend+`, spent_at = CASE WHEN spent_at = 0 THEN $3 ELSE spent_at END
		WHERE hash = $1 AND (spent_at = 0 OR $4 AND spent_at > $5)`, i.Spends, at(g.Expires), at(i.Now), !i.RetryAfter.IsZero(), at(i.RetryAfter))
}

// Token implements [oauth.TokenStore].
func (is Issuer) Token(ctx context.Context, hash []byte, now time.Time) (oauth.TokenRecord, error) {
	record := oauth.TokenRecord{Hash: hash}
	err := is.s.row(ctx, `SELECT sealed, spent_at, expires_at FROM tokens WHERE hash = $1 AND expires_at > $2`, hash, at(now)).
		Scan(&record.Sealed, moment{&record.Spent}, moment{&record.Expires})
	return record, orMissing(err, oauth.ErrNotFound)
}

// DeleteToken implements [oauth.TokenStore].
func (is Issuer) DeleteToken(ctx context.Context, hash []byte) error {
	return is.s.write(ctx, func(t *tx) error {
		t.touches(TokenName(hash))
		return t.run(`DELETE FROM tokens WHERE hash = $1`, hash)
	})
}

// TokenName returns the name under which the cache is told that one token was deleted. The
// deletion of a whole grant is reported as a change to its account.
func TokenName(hash []byte) string { return hex.EncodeToString(hash[max(0, len(hash)-8):]) }

// DeleteGrant implements [oauth.TokenStore].
func (is Issuer) DeleteGrant(ctx context.Context, id string) (string, error) {
	var held []string
	err := is.s.write(ctx, func(t *tx) (err error) {
		held, err = t.deleteGrants(`id = $1`, id)
		return err
	})
	return cmp.Or(held...), err
}

// deleteGrants returns the sessions that the grants held.
func (t *tx) deleteGrants(where string, args ...any) ([]string, error) {
	held, err := returned(t, func(row scanner) (session string, _ error) {
		var accountID string
		err := row.Scan(&accountID, &session)
		t.touches(accountID)
		return session, err
	}, `DELETE FROM grants WHERE `+where+` RETURNING account_id, held_session`, args...)
	return slices.DeleteFunc(held, func(id string) bool { return id == "" }), err
}

// deleteAllowed deletes consents and grants, and returns the sessions that those held.
func (t *tx) deleteAllowed(where string, args ...any) ([]string, error) {
	if err := t.run(`DELETE FROM consents WHERE `+where, args...); err != nil {
		return nil, err
	}
	return t.deleteGrants(where, args...)
}

// Consents implements [oauth.ConsentStore].
func (is Issuer) Consents(ctx context.Context, subject string) ([]oauth.ConsentRecord, error) {
	return all(ctx, is.s, func(row scanner) (c oauth.ConsentRecord, _ error) {
		err := row.Scan(&c.ClientID, asJSON(&c.Items), moment{&c.Since})
		return c, err
	}, `SELECT client_id, items, since FROM consents WHERE account_id = $1 ORDER BY client_id`, subject)
}

// ConsentedClients implements [oauth.ConsentStore].
func (is Issuer) ConsentedClients(ctx context.Context) ([]string, error) {
	return all(ctx, is.s, scanOne[string], `SELECT DISTINCT client_id FROM consents`)
}

// maxConsentItems bounds what pattern scopes can pile up. The oldest give way.
const maxConsentItems = 512

// AddConsent implements [oauth.ConsentStore].
func (is Issuer) AddConsent(ctx context.Context, subject string, c oauth.ConsentRecord) error {
	return is.s.write(ctx, func(t *tx) error {
		// The update changes nothing, but locks the row and returns it.
		var items []string
		err := t.row(`INSERT INTO consents (account_id, client_id, items, since) VALUES ($1, $2, '[]', $3)
			ON CONFLICT (account_id, client_id) DO UPDATE SET since = consents.since RETURNING items`,
			subject, c.ClientID, at(c.Since)).Scan(asJSON(&items))
		if err != nil {
			return err
		}
		for _, item := range c.Items {
			if !slices.Contains(items, item) {
				items = append(items, item)
			}
		}
		items = items[max(0, len(items)-maxConsentItems):]
		return t.run(`UPDATE consents SET items = $3 WHERE account_id = $1 AND client_id = $2`, subject, c.ClientID, asJSON(&items))
	})
}

// DeleteConsent implements [oauth.ConsentStore].
func (is Issuer) DeleteConsent(ctx context.Context, subject, clientID string) (held []string, _ error) {
	err := is.s.write(ctx, func(t *tx) (err error) {
		held, err = t.deleteAllowed(`account_id = $1 AND client_id = $2`, subject, clientID)
		return err
	})
	return held, err
}

// DeleteExpired implements [oauth.Store].
func (is Issuer) DeleteExpired(ctx context.Context, now time.Time) error {
	return errors.Join(
		is.s.sweep(ctx, "tokens", "hash", "expires_at", now),
		is.s.sweep(ctx, "grants", "id", "expires_at", now),
		is.s.sweep(ctx, "issuer_values", "hash", "expires_at", now),
	)
}

var _ oauth.Store = Issuer{}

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
		err = t.must(oauth.ErrNotFound, `DELETE FROM clients WHERE id = $1`, id)
		if err == nil {
			held, err = t.deleteAllowed(`client_id = $1`, id)
		}
		return err
	})
	return held, err
}
