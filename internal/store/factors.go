package store

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/recovery"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

// Factors implements [mfa.Store].
func (s *Store) Factors(ctx context.Context, accountID string) ([]mfa.Factor, error) {
	return all(ctx, s, func(row scanner) (f mfa.Factor, _ error) {
		err := row.Scan(&f.ID, &f.AccountID, &f.Method, &f.Name, &f.Sealed, &f.LastStep, moment{&f.Created})
		return f, err
	}, `SELECT id, account_id, method, name, sealed, last_step, created_at FROM factors WHERE account_id = $1 ORDER BY created_at, id`, accountID)
}

// expectFactors fails unless an account has as many factors as its caller saw.
func (t *tx) expectFactors(accountID string, seen int) error {
	n, err := scanOne[int](t.row(`SELECT count(*) FROM factors WHERE account_id = $1`, accountID))
	if err == nil && n != seen {
		err = mfa.ErrChanged
	}
	return err
}

// AddFactor implements [mfa.Store].
func (s *Store) AddFactor(ctx context.Context, f mfa.Factor, seen int, oweCodes bool) error {
	return s.write(ctx, func(t *tx) error {
		if err := t.expectFactors(f.AccountID, seen); err != nil {
			return err
		}
		if f.Method.Kind().OnePerUser {
			if err := t.removeReplaced(f, seen); err != nil {
				return err
			}
		}
		err := t.run(`INSERT INTO factors (id, account_id, method, name, sealed, last_step, created_at) VALUES ($1, $2, $3, $4, $5, $6, $7)`,
			f.ID, f.AccountID, f.Method, f.Name, f.Sealed, f.LastStep, at(f.Created))
		if err != nil || !oweCodes {
			return err
		}
		return errors.Join(t.deleteOwned(f.AccountID, "recovery_codes"), t.run(`UPDATE accounts SET codes_owed = TRUE WHERE id = $1`, f.AccountID))
	})
}

// removeReplaced removes the factor that f replaces, and ends the trust that rested on it.
func (t *tx) removeReplaced(f mfa.Factor, seen int) error {
	replaced, err := t.exec(`DELETE FROM factors WHERE account_id = $1 AND method = $2`, f.AccountID, f.Method)
	switch {
	case err != nil:
		return err
	case replaced:
		return t.revoke(f.AccountID, revocation.FactorChange, f.Created)
	case seen == 0:
		// A number from the backend may have been in use with no factor stored.
		return t.deleteOwned(f.AccountID, "trusted_browsers")
	}
	return nil
}

// RemoveFactor implements [mfa.Store].
func (s *Store) RemoveFactor(ctx context.Context, accountID, factorID string, seen int, now time.Time) error {
	return s.write(ctx, func(t *tx) error {
		if err := t.expectFactors(accountID, seen); err != nil {
			return err
		}
		if seen == 1 {
			if err := t.deleteOwned(accountID, "recovery_codes"); err != nil {
				return err
			}
		}
		return errors.Join(
			t.must(mfa.ErrChanged, `DELETE FROM factors WHERE account_id = $1 AND id = $2`, accountID, factorID),
			t.revoke(accountID, revocation.FactorChange, now),
		)
	})
}

// RenameFactor implements [mfa.Store].
func (s *Store) RenameFactor(ctx context.Context, accountID, factorID, name string) error {
	_, err := s.exec(ctx, `UPDATE factors SET name = $3 WHERE account_id = $1 AND id = $2`, accountID, factorID, name)
	return err
}

// UseStep implements [mfa.Store].
func (s *Store) UseStep(ctx context.Context, factorID string, step int64) (bool, error) {
	return s.exec(ctx, `UPDATE factors SET last_step = $2 WHERE id = $1 AND last_step < $2`, factorID, step)
}

// UseRecoveryCode implements [mfa.Store].
func (s *Store) UseRecoveryCode(ctx context.Context, accountID string, hash []byte) (bool, error) {
	return s.exec(ctx, `DELETE FROM recovery_codes WHERE account_id = $1 AND hash = $2`, accountID, hash)
}

// RecoveryCodes implements [mfa.Store].
func (s *Store) RecoveryCodes(ctx context.Context, accountID string) (codes recovery.Summary, _ error) {
	err := s.row(ctx, `SELECT count(*), coalesce(min(worth), ''), EXISTS (SELECT 1 FROM accounts WHERE id = $1 AND codes_owed)
		FROM recovery_codes WHERE account_id = $1`, accountID).Scan(&codes.Left, &codes.IssuedFor, &codes.Owed)
	return codes, err
}

// ReplaceRecoveryCodes implements [mfa.Store].
func (s *Store) ReplaceRecoveryCodes(ctx context.Context, accountID string, hashes [][]byte, issuedFor string) error {
	return s.write(ctx, func(t *tx) error {
		err := errors.Join(t.deleteOwned(accountID, "recovery_codes"), t.run(`UPDATE accounts SET codes_owed = FALSE WHERE id = $1`, accountID))
		for _, hash := range hashes {
			err = errors.Join(err, t.run(`INSERT INTO recovery_codes (account_id, hash, worth) VALUES ($1, $2, $3)`, accountID, hash, issuedFor))
		}
		return err
	})
}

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
