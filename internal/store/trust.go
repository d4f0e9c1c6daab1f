package store

import (
	"context"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
)

const maxTrustedBrowsers = 50

// TrustBrowser implements [login.TrustStore].
func (s *Store) TrustBrowser(ctx context.Context, b login.TrustedBrowser) error {
	return s.write(ctx, func(t *tx) error {
		err := t.run(`DELETE FROM trusted_browsers WHERE account_id = $1 AND id NOT IN (
			SELECT id FROM trusted_browsers WHERE account_id = $1 ORDER BY seen_at DESC LIMIT $2)`, b.AccountID, maxTrustedBrowsers-1)
		if err != nil {
			return err
		}
		return t.run(`INSERT INTO trusted_browsers (id, account_id, tag, method, address, user_agent, seen_at, created_at, expires_at)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $7, $8)`,
			b.ID, b.AccountID, b.Tag, b.Method, ip{&b.Address}, userAgentText(b.UserAgent), at(b.Created), at(b.Expires))
	})
}

// TrustedBrowsers implements [login.TrustStore].
func (s *Store) TrustedBrowsers(ctx context.Context, accountID string, now time.Time) ([]login.TrustedBrowser, error) {
	return all(ctx, s, func(row scanner) (b login.TrustedBrowser, _ error) {
		err := row.Scan(&b.ID, &b.AccountID, &b.Tag, &b.Method, ip{&b.Address}, &b.UserAgent, moment{&b.LastSeen}, moment{&b.Created}, moment{&b.Expires})
		return b, err
	}, `SELECT id, account_id, tag, method, address, user_agent, seen_at, created_at, expires_at FROM trusted_browsers
		WHERE account_id = $1 AND expires_at > $2 ORDER BY seen_at DESC`, accountID, at(now))
}

// TouchTrustedBrowser implements [login.TrustStore].
func (s *Store) TouchTrustedBrowser(ctx context.Context, id string, address netip.Addr, now time.Time) error {
	_, err := s.exec(ctx, `UPDATE trusted_browsers SET address = $2, seen_at = $3 WHERE id = $1`, id, ip{&address}, at(now))
	return err
}

// DistrustBrowser implements [login.TrustStore].
func (s *Store) DistrustBrowser(ctx context.Context, accountID, id string) error {
	_, err := s.exec(ctx, `DELETE FROM trusted_browsers WHERE account_id = $1 AND id = $2`, accountID, id)
	return err
}
