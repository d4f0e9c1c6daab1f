package store

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// providerLoginWait is how long a provider's login is kept without a session. It outlasts
// a login that waits for its second factor.
const providerLoginWait = time.Hour

// ProviderAccount implements [provider.Store].
func (s *Store) ProviderAccount(ctx context.Context, backend, stableID, subjectID string) (account.Account, error) {
	// A person who got two accounts from two subjects keeps both.
	const query = `SELECT ` + accountColumns + `, a.stable_id IS NULL FROM accounts a
		WHERE id IN (SELECT id FROM accounts WHERE backend = $1 AND backend_id IN ($2, $3) UNION SELECT id FROM accounts WHERE stable_id = $2)
			AND backend = $1 AND (backend_id = $2 OR coalesce(stable_id, $2) = $2)
		ORDER BY backend_id = $3 DESC, stable_id IS NULL, backend_id LIMIT 1`
	var a account.Account
	var unlinked bool
	err := s.row(ctx, query, backend, stableID, subjectID).Scan(append(accountFields(&a), &unlinked)...)
	if err != nil || !unlinked || a.User.ID == stableID {
		return a, orMissing(err, account.ErrNotFound)
	}
	if linked, err := s.exec(ctx, `UPDATE accounts SET stable_id = $2 WHERE id = $1 AND stable_id IS NULL`, a.ID, stableID); linked || err != nil {
		return a, err
	}
	return s.ProviderAccount(ctx, backend, stableID, subjectID) // another request was quicker
}

// CreateProviderLogin implements [provider.Store].
func (s *Store) CreateProviderLogin(ctx context.Context, l provider.Login, now time.Time) error {
	_, err := s.exec(ctx, `INSERT INTO provider_logins (id, account_id, provider, subject, sid, statement, started_at) VALUES ($1, $2, $3, $4, $5, $6, $7)`,
		l.ID, l.AccountID, l.Provider, l.Subject, l.SessionID, l.Statement, at(now))
	return err
}

const providerLoginColumns = `id, account_id, provider, subject, sid, statement, refreshes, leased_until`

func scanProviderLogin(row scanner) (l provider.Login, _ error) {
	err := row.Scan(&l.ID, &l.AccountID, &l.Provider, &l.Subject, &l.SessionID, &l.Statement, &l.Refreshes, moment{&l.LeasedUntil})
	return l, orMissing(err, session.ErrNone)
}

// ProviderLogin implements [provider.Store].
func (s *Store) ProviderLogin(ctx context.Context, id string) (provider.Login, error) {
	return scanProviderLogin(s.row(ctx, `SELECT `+providerLoginColumns+` FROM provider_logins WHERE id = $1`, id))
}

// LeaseProviderLogin implements [provider.Store].
func (s *Store) LeaseProviderLogin(ctx context.Context, id string, now, until time.Time) (login provider.Login, mine bool, _ error) {
	err := s.write(ctx, func(t *tx) (err error) {
		mine, err = t.exec(`UPDATE provider_logins SET leased_until = $3 WHERE id = $1 AND leased_until <= $2`, id, at(now), at(until))
		if err == nil {
			login, err = scanProviderLogin(t.row(`SELECT `+providerLoginColumns+` FROM provider_logins WHERE id = $1`, id))
		}
		return err
	})
	return login, mine, err
}

// ReturnProviderLogin implements [provider.Store].
func (s *Store) ReturnProviderLogin(ctx context.Context, l provider.Login) error {
	_, err := s.exec(ctx, `UPDATE provider_logins SET statement = $2, refreshes = $3, leased_until = 0 WHERE id = $1 AND leased_until = $4`,
		l.ID, l.Statement, l.Refreshes, at(l.LeasedUntil))
	return err
}

// EndProviderLogins implements [provider.Store].
func (s *Store) EndProviderLogins(ctx context.Context, logout provider.Logout) (ended []session.Session, _ error) {
	column, value := "subject", logout.Subject
	if logout.SessionID != "" {
		column, value = "sid", logout.SessionID
	}
	// A provider may put a sid into its logout tokens and none into its ID tokens.
	about := `provider = $1 AND (` + column + ` = $2 AND $3 IN (subject, '') OR subject = $3 AND sid = '')`
	err := s.write(ctx, func(t *tx) error {
		first, err := t.exec(`INSERT INTO leases (id, counter, expires_at) VALUES ($1, $1, $2) ON CONFLICT DO NOTHING`,
			"logout "+logout.Provider+" "+logout.Token.String(), at(logout.Expires))
		if !first {
			return err
		}
		if err := t.run(`UPDATE provider_logins SET logged_out = TRUE WHERE `+about, logout.Provider, value, logout.Subject); err != nil {
			return err
		}
		ended, err = returned(t, func(row scanner) (session.Session, error) { return scanSession(row) }, selectSession+
			`WHERE account_id IN (SELECT account_id FROM provider_logins WHERE `+about+` UNION SELECT id FROM accounts WHERE backend = $1 AND backend_id = $4)
			AND expires_at + 0 = 0 AND (provider_login = '' OR provider_login IN (SELECT id FROM provider_logins WHERE `+about+`))`,
			logout.Provider, value, logout.Subject, logout.SubjectID)
		for i := 0; i < len(ended) && err == nil; i++ {
			err = t.endSession(ended[i].ID)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return ended, nil
}

// checkProviderLogin refuses a browser's session for a login that the provider has logged
// out since it began.
func (t *tx) checkProviderLogin(n *session.Session) error {
	if n.Vouch.Login == "" || n.Detached() {
		return nil
	}
	_, err := scanOne[string](t.row(`SELECT id FROM provider_logins WHERE id = $1 AND NOT logged_out`, n.Vouch.Login))
	return orMissing(err, session.ErrNone)
}

func (s *Store) sweepProviderLogins(ctx context.Context, now time.Time) error {
	return s.deleteAll(ctx, "provider_logins", "id", `started_at <= $1 AND NOT EXISTS (
		SELECT 1 FROM sessions WHERE account_id = provider_logins.account_id AND provider_login = provider_logins.id)`, at(now.Add(-providerLoginWait)))
}
