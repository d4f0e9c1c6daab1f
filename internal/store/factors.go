package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/login"
)

// Factors implements [login.FactorStore].
func (s *Store) Factors(ctx context.Context, accountID string) ([]login.Factor, error) {
	return all(ctx, s, func(row scanner) (f login.Factor, _ error) {
		err := row.Scan(&f.ID, &f.AccountID, &f.Method, &f.Sealed, &f.LastStep, moment{&f.Created})
		return f, err
	}, `SELECT id, account_id, method, sealed, last_step, created_at FROM factors WHERE account_id = $1 ORDER BY created_at`, accountID)
}

// AddFirstFactor implements [login.FactorStore].
func (s *Store) AddFirstFactor(ctx context.Context, f login.Factor, recoveryHashes [][]byte) (first bool, _ error) {
	err := s.write(ctx, func(t *tx) (err error) {
		first, err = t.exec(`INSERT INTO factors (id, account_id, method, sealed, last_step, created_at)
			SELECT $1, $2, $3, $4, $5, $6 WHERE NOT EXISTS (SELECT 1 FROM factors WHERE account_id = $2)`,
			f.ID, f.AccountID, f.Method, f.Sealed, f.LastStep, at(f.Created))
		if err != nil || !first {
			return err
		}
		for _, hash := range recoveryHashes {
			if err := t.run(`INSERT INTO recovery_codes (account_id, hash) VALUES ($1, $2)`, f.AccountID, hash); err != nil {
				return err
			}
		}
		return nil
	})
	return first && err == nil, err
}

// UseStep implements [login.FactorStore].
func (s *Store) UseStep(ctx context.Context, factorID string, step int64) (bool, error) {
	return s.exec(ctx, `UPDATE factors SET last_step = $2 WHERE id = $1 AND last_step < $2`, factorID, step)
}

// UseRecoveryCode implements [login.FactorStore].
func (s *Store) UseRecoveryCode(ctx context.Context, accountID string, hash []byte) (bool, error) {
	return s.exec(ctx, `DELETE FROM recovery_codes WHERE account_id = $1 AND hash = $2`, accountID, hash)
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
