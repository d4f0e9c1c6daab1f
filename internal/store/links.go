package store

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/enrolment"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
)

// ofUser picks the links of the user whose name and account are the first two parameters.
const ofUser = `(account_id = $2 AND $2 <> '' OR account_id = '' AND username = $1)`

// PutLink implements [enrolment.Store].
func (s *Store) PutLink(ctx context.Context, link enrolment.Link, hash secret.Digest) error {
	return s.write(ctx, func(t *tx) error {
		return errors.Join(
			t.run(`DELETE FROM enrolment_links WHERE username = $1 OR `+ofUser, link.Username, link.AccountID),
			t.run(`INSERT INTO enrolment_links (username, account_id, hash, actor, expires_at) VALUES ($1, $2, $3, $4, $5)`,
				link.Username, link.AccountID, hash[:], link.Actor, at(link.Expires)),
		)
	})
}

// Links implements [enrolment.Store].
func (s *Store) Links(ctx context.Context, of enrolment.User, now time.Time) ([]enrolment.Link, error) {
	return all(ctx, s, func(row scanner) (l enrolment.Link, _ error) {
		err := row.Scan(&l.Username, &l.AccountID, &l.Actor, moment{&l.Expires})
		return l, err
	}, `SELECT username, account_id, actor, expires_at FROM enrolment_links
		WHERE ($1 = '' OR `+ofUser+`) AND hash IS NOT NULL AND expires_at > $3 ORDER BY username`, of.Username, of.AccountID, at(now))
}

// CheckLink implements [enrolment.Store].
func (s *Store) CheckLink(ctx context.Context, of enrolment.User, hash secret.Digest, now time.Time) (works, supersedes bool, _ error) {
	err := s.row(ctx, `SELECT EXISTS (SELECT 1 FROM enrolment_links WHERE `+ofUser+` AND hash = $3 AND expires_at > $4),
		EXISTS (SELECT 1 FROM enrolment_links WHERE username = $1 OR `+ofUser+`)`, of.Username, of.AccountID, hash[:], at(now)).Scan(&works, &supersedes)
	return works, supersedes, err
}

// SpendLink implements [enrolment.Store].
func (s *Store) SpendLink(ctx context.Context, hash secret.Digest, now time.Time) (bool, error) {
	return s.exec(ctx, `UPDATE enrolment_links SET hash = NULL WHERE hash = $1 AND expires_at > $2`, hash[:], at(now))
}

// WithdrawLinks implements [enrolment.Store].
func (s *Store) WithdrawLinks(ctx context.Context, of enrolment.User, now time.Time) error {
	return s.write(ctx, func(t *tx) error { return t.endLinks(of, now) })
}

func (t *tx) endLinks(of enrolment.User, now time.Time) error {
	return errors.Join(
		t.run(`UPDATE enrolment_links SET hash = NULL WHERE `+ofUser, of.Username, of.AccountID),
		t.run(`INSERT INTO enrolment_links (username, account_id, actor, expires_at)
			SELECT CAST($1 AS TEXT), CAST($2 AS TEXT), '', CAST($3 AS BIGINT)
			WHERE $1 <> '' AND EXISTS (SELECT 1 FROM one_time WHERE account_id IS NULL AND kind = $4) ON CONFLICT DO NOTHING`,
			of.Username, of.AccountID, at(now.Add(enrolment.LinkLife)), onetime.EnrolmentLink),
	)
}
