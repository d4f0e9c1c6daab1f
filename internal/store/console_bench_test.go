package store

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const (
	benchUsers  = 100_000
	benchEvents = 1_000_000

	// benchGap spreads the events over 30 days, so that the longest chart takes in all of them.
	benchGap = 2592 * time.Millisecond
)

var benchStart = time.Date(2027, 3, 1, 0, 0, 0, 0, time.UTC)

// BenchmarkConsole times the console's queries on 100,000 users, 20,000 sessions and
// a million events. It takes PostgreSQL from the same variable as the tests.
func BenchmarkConsole(b *testing.B) {
	address := testenv.NewStore(b)
	if IsPostgres(address) {
		address += "&statement_timeout=0" // for the filling
	}
	s, err := Open(b.Context(), address, session.NewCache())
	if err == nil {
		defer s.Close()
		err = fillForConsole(s)
	}
	if err != nil {
		b.Fatal(err)
	}
	benchConsole(b, s)
	if _, err := s.exec(b.Context(), `DROP TABLE audit`); err != nil { // a server's schemas outlive the run
		b.Fatal(err)
	}
}

func fillForConsole(s *Store) error {
	series := func(from, to int) string {
		return fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT CAST(%d AS BIGINT) UNION ALL SELECT i + 1 FROM n WHERE i < %d) `, from, to-1)
	}
	statements := []string{
		series(0, benchUsers) + `INSERT INTO accounts (id, backend, backend_id, username, result, checked_at, search_text)
			SELECT 'A' || i, 'ldap', 'id' || i, 'user' || i, '{"source":"ldap","username":"user' || i || '","comment":"` + fmt.Sprintf("%0400d", 0) + `"}', 0,
				'user' || i || ' given' || (i % 997) || ' family' || i || ' user' || i || '@example.com' FROM n`,
		series(0, benchUsers/5) + fmt.Sprintf(`INSERT INTO sessions (id, account_id, started_at, seen_at, checked_at, expires_at, result, attempt, proof, user_agent)
			SELECT 'S' || i, 'A' || i, %d + i, %[1]d + i, 0, 0, (SELECT result FROM accounts WHERE id = 'A' || i), '{}', '{}', '' FROM n`, benchStart.UnixMilli()),
	}
	for from := 0; from < benchEvents; from += 50_000 {
		statements = append(statements, series(from, from+50_000)+fmt.Sprintf(`INSERT INTO audit (`+eventColumns+`)
			SELECT %d + i * %d, CASE WHEN i %% 10 = 0 THEN 'login_refused' WHEN i %% 10 = 1 THEN 'logout' ELSE 'login' END,
				'A' || (i * 7919 %% 100000), 'user' || (i * 7919 %% 100000), 'ldap', '10.0.' || (i * 31 %% 199) || '.' || (i %% 251), 'https://app' || (i %% 19) || '.example.com',
				'', CASE WHEN i %% 10 = 0 THEN 'invalid_password' ELSE '' END, 'password, totp' FROM n`, benchStart.UnixMilli(), benchGap.Milliseconds()))
	}
	if s.Shared() {
		statements = append(statements, `VACUUM ANALYZE accounts, sessions, audit`) // as autovacuum would have
	} else {
		// The larger cache only speeds up the filling.
		statements = append(append([]string{`PRAGMA cache_size = -200000`}, statements...), `PRAGMA cache_size = -2000`)
	}
	for _, statement := range statements {
		if _, err := s.writer.Exec(statement); err != nil {
			return err
		}
	}
	return nil
}

func benchConsole(b *testing.B, s *Store) {
	ctx := b.Context()
	run := func(name string, want int, query func() (int, error)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if got, err := query(); got != want || err != nil {
					b.Fatalf("got %d (%v), want %d", got, err, want)
				}
			}
		})
	}
	users := func(name string, want int, search account.Search) {
		search.Limit = 50
		run("users/"+name, want, func() (int, error) { return lengthOf(s.SearchAccounts(ctx, search)) })
	}
	events := func(name string, want int, search audit.Search) {
		search.Limit = max(search.Limit, 50)
		run("audit/"+name, want, func() (int, error) { return lengthOf(s.SearchEvents(ctx, search)) })
	}
	users("late page", 50, account.Search{After: "user99"})
	users("search of all", 1, account.Search{Words: []string{"family99999"}})
	users("rare backend", 0, account.Search{Backend: "local"})
	users("disabled", 0, account.Search{State: account.Disabled})
	run("users/count", benchUsers, func() (int, error) { return s.CountAccounts(ctx) })
	run("sessions/page", 50, func() (int, error) {
		return lengthOf(s.SearchSessions(ctx, session.Search{Now: benchStart, Limit: 50}))
	})

	early := audit.Position{Milli: benchStart.Add(24 * time.Hour).UnixMilli()}
	events("late page", 50, audit.Search{Before: early})
	events("user", 10, audit.Search{AccountIDs: []string{"A4242"}, TypedNames: []string{"user4242"}})
	events("address", 21, audit.Search{Addresses: []string{"10.0.0.0"}})
	events("application", 50, audit.Search{Applications: []string{"client:app7", "https://app7.example.com"}})
	events("rare event", 0, audit.Search{Kinds: []string{"user_deleted"}})
	events("reason and time", 50, audit.Search{Reasons: []string{"invalid_password"}, Before: early})
	events("two common filters with no match", 0, audit.Search{Reasons: []string{"invalid_password"}, Kinds: []string{"login"}})
	events("1000 for an export", 1000, audit.Search{Before: early, Limit: 1000})
	run("chart of a day", 26_666, func() (int, error) { return chartOf(b, s, 24, time.Hour) })
	run("chart of a month", 800_000, func() (int, error) { return chartOf(b, s, 30, 24*time.Hour) })

	var i int
	store := func() (int, error) {
		i++
		return 0, s.AddEvent(ctx, audit.Event{
			Time: benchStart.Add(time.Duration(benchEvents+i) * benchGap), Kind: audit.Login, AccountID: fmt.Sprint("A", i*7919%benchUsers),
			Address: netip.AddrFrom4([4]byte{10, 0, byte(i * 31 % 199), byte(i % 251)}), Application: fmt.Sprintf("https://app%d.example.com", i%19),
		})
	}
	run("store a login", 0, store)
	for _, index := range []string{"audit_kind", "audit_address", "audit_application"} {
		if _, err := s.exec(ctx, `DROP INDEX `+index); err != nil {
			b.Fatal(err)
		}
	}
	run("store a login without the filters' indexes", 0, store)
}

func lengthOf[T any](list []T, err error) (int, error) { return len(list), err }

func chartOf(b *testing.B, s *Store, steps int, step time.Duration) (logins int, _ error) {
	for i := range time.Duration(steps) {
		tally := audit.Tally{From: benchStart.Add(i * step), Until: benchStart.Add((i + 1) * step)}
		if err := s.CountLogins(b.Context(), &tally); err != nil {
			return 0, err
		}
		logins += tally.Logins
	}
	return logins, nil
}
