package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

const selectAccessToken = `SELECT t.session_id, t.name, t.origins, s.started_at, t.used_at, s.expires_at
	FROM personal_tokens t JOIN sessions s ON s.id = t.session_id `

func scanAccessToken(row scanner) (t accesstoken.Token, _ error) {
	err := row.Scan(&t.SessionID, &t.Name, asJSON(&t.Origins), moment{&t.Created}, moment{&t.Used}, moment{&t.Expires})
	return t, orMissing(err, session.ErrNone)
}

// AddAccessToken implements [accesstoken.Store].
func (s *Store) AddAccessToken(ctx context.Context, t accesstoken.Token) error {
	_, err := s.exec(ctx, `INSERT INTO personal_tokens (hash, session_id, name, origins) VALUES ($1, $2, $3, $4)`,
		t.Hash[:], t.SessionID, t.Name, asJSON(&t.Origins))
	return err
}

// AccessTokenByHash implements [accesstoken.Store].
func (s *Store) AccessTokenByHash(ctx context.Context, hash secret.Digest) (accesstoken.Token, error) {
	token, err := scanAccessToken(s.row(ctx, selectAccessToken+`WHERE t.hash = $1`, hash[:]))
	token.Hash = hash
	return token, err
}

// AccessTokensOf implements [accesstoken.Store].
func (s *Store) AccessTokensOf(ctx context.Context, accountID string, now time.Time) ([]accesstoken.Token, error) {
	return all(ctx, s, scanAccessToken, selectAccessToken+`WHERE s.account_id = $1 AND s.expires_at > $2 ORDER BY s.started_at`, accountID, at(now))
}

// MarkAccessTokenUsed implements [accesstoken.Store].
func (s *Store) MarkAccessTokenUsed(ctx context.Context, hash secret.Digest, now time.Time) error {
	_, err := s.exec(ctx, `UPDATE personal_tokens SET used_at = $2 WHERE hash = $1`, hash[:], at(now))
	return err
}
