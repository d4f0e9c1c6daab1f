package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

const selectAccessToken = `SELECT t.session_id, t.name, t.origins, s.started_at, t.used_at, s.expires_at
	FROM personal_tokens t JOIN sessions s ON s.id = t.session_id `

func scanAccessToken(row scanner) (t login.AccessToken, _ error) {
	err := row.Scan(&t.SessionID, &t.Name, asJSON(&t.Origins), moment{&t.Created}, moment{&t.Used}, moment{&t.Expires})
	return t, orMissing(err, session.ErrNone)
}

// AddAccessToken implements [login.AccessTokenStore].
func (s *Store) AddAccessToken(ctx context.Context, t login.AccessToken) error {
	_, err := s.exec(ctx, `INSERT INTO personal_tokens (hash, session_id, name, origins) VALUES ($1, $2, $3, $4)`,
		t.Hash[:], t.SessionID, t.Name, asJSON(&t.Origins))
	return err
}

// AccessTokenByHash implements [login.AccessTokenStore].
func (s *Store) AccessTokenByHash(ctx context.Context, hash secret.Digest) (login.AccessToken, error) {
	token, err := scanAccessToken(s.row(ctx, selectAccessToken+`WHERE t.hash = $1`, hash[:]))
	token.Hash = hash
	return token, err
}

// AccessTokensOf implements [login.AccessTokenStore].
func (s *Store) AccessTokensOf(ctx context.Context, accountID string, now time.Time) ([]login.AccessToken, error) {
	return all(ctx, s, scanAccessToken, selectAccessToken+`WHERE s.account_id = $1 AND s.expires_at > $2 ORDER BY s.started_at`, accountID, at(now))
}

// MarkAccessTokenUsed implements [login.AccessTokenStore].
func (s *Store) MarkAccessTokenUsed(ctx context.Context, hash secret.Digest, now time.Time) error {
	_, err := s.exec(ctx, `UPDATE personal_tokens SET used_at = $2 WHERE hash = $1`, hash[:], at(now))
	return err
}
