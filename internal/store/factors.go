package store

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/login"
	"github.com/gatehouse-auth/gatehouse/internal/session"
)

// Factors implements [login.FactorStore].
func (s *Store) Factors(ctx context.Context, accountID string) ([]login.Factor, error) {
	return all(ctx, s, func(row scanner) (f login.Factor, _ error) {
		err := row.Scan(&f.ID, &f.AccountID, &f.Method, &f.Name, &f.Sealed, &f.LastStep, moment{&f.Created})
		return f, err
	}, `SELECT id, account_id, method, name, sealed, last_step, created_at FROM factors WHERE account_id = $1 ORDER BY created_at, id`, accountID)
}

// expectFactors fails unless an account has as many factors as its caller saw.
func (t *tx) expectFactors(accountID string, seen int) error {
	n, err := scanOne[int](t.row(`SELECT count(*) FROM factors WHERE account_id = $1`, accountID))
	if err == nil && n != seen {
		err = login.ErrOutOfStep
	}
	return err
}

// AddFactor implements [login.FactorStore].
func (s *Store) AddFactor(ctx context.Context, f login.Factor, seen int, recoveryHashes [][]byte) error {
	return s.write(ctx, func(t *tx) error {
		if err := t.expectFactors(f.AccountID, seen); err != nil {
			return err
		}
		err := errors.Join(
			t.run(`DELETE FROM factors WHERE account_id = $1 AND method = $2 AND method = $3`, f.AccountID, f.Method, session.SMS),
			t.run(`INSERT INTO factors (id, account_id, method, name, sealed, last_step, created_at) VALUES ($1, $2, $3, $4, $5, $6, $7)`,
				f.ID, f.AccountID, f.Method, f.Name, f.Sealed, f.LastStep, at(f.Created)),
		)
		if err != nil || recoveryHashes == nil {
			return err
		}
		return t.replaceRecoveryCodes(f.AccountID, recoveryHashes)
	})
}

// RemoveFactor implements [login.FactorStore].
func (s *Store) RemoveFactor(ctx context.Context, accountID, factorID string, seen int) error {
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
			t.must(login.ErrOutOfStep, `DELETE FROM factors WHERE account_id = $1 AND id = $2`, accountID, factorID),
			t.deleteOwned(accountID, "trusted_browsers"),
		)
	})
}

// RenameFactor implements [login.FactorStore].
func (s *Store) RenameFactor(ctx context.Context, accountID, factorID, name string) error {
	_, err := s.exec(ctx, `UPDATE factors SET name = $3 WHERE account_id = $1 AND id = $2`, accountID, factorID, name)
	return err
}

// UseStep implements [login.FactorStore].
func (s *Store) UseStep(ctx context.Context, factorID string, step int64) (bool, error) {
	return s.exec(ctx, `UPDATE factors SET last_step = $2 WHERE id = $1 AND last_step < $2`, factorID, step)
}

// UseRecoveryCode implements [login.FactorStore].
func (s *Store) UseRecoveryCode(ctx context.Context, accountID string, hash []byte) (bool, error) {
	return s.exec(ctx, `DELETE FROM recovery_codes WHERE account_id = $1 AND hash = $2`, accountID, hash)
}

// RecoveryCodesLeft implements [login.FactorStore].
func (s *Store) RecoveryCodesLeft(ctx context.Context, accountID string) (int, error) {
	return scanOne[int](s.row(ctx, `SELECT count(*) FROM recovery_codes WHERE account_id = $1`, accountID))
}

// ReplaceRecoveryCodes implements [login.FactorStore].
func (s *Store) ReplaceRecoveryCodes(ctx context.Context, accountID string, hashes [][]byte) error {
	return s.write(ctx, func(t *tx) error { return t.replaceRecoveryCodes(accountID, hashes) })
}

func (t *tx) replaceRecoveryCodes(accountID string, hashes [][]byte) error {
	err := t.deleteOwned(accountID, "recovery_codes")
	for _, hash := range hashes {
		err = errors.Join(err, t.run(`INSERT INTO recovery_codes (account_id, hash) VALUES ($1, $2)`, accountID, hash))
	}
	return err
}

// ResetFactors removes an account's factors and ends its sessions, one of which
// may be on the phone that was lost.
func (s *Store) ResetFactors(ctx context.Context, accountID string, now time.Time) error {
	return s.write(ctx, func(t *tx) error {
		if err := t.deleteOwned(accountID, "factors", "recovery_codes"); err != nil {
			return err
		}
		return t.endSessionsOf(accountID, now)
	})
}
