package sqlbackend

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const right = testenv.Password

// shop is another application's database.
type shop struct {
	Config
	admin *sql.DB
	stop  func()
	users int
}

func newShop(t *testing.T, driver string) *shop {
	t.Helper()
	s := &shop{Config: Config{
		Driver: driver, Timeout: time.Minute,
		LoginQuery:    `SELECT id, name AS username, hash AS password_hash, disabled FROM users WHERE lower(name) = @username OR mail = @username`,
		LookUpQuery:   `SELECT id, name AS username, disabled FROM users WHERE id = @id`,
		RolesQuery:    `SELECT role FROM roles WHERE user_id = @id`,
		PasswordQuery: `UPDATE users SET hash = @hash WHERE id = @id AND hash = @old_hash`,
	}}
	var err error
	if driver == Postgres {
		server := testenv.StartPostgres(t)
		s.Source, s.stop = server.URL, server.Stop
		s.admin, err = sql.Open("pgx", s.Source)
	} else {
		s.Source = filepath.Join(t.TempDir(), "the shop #1.db")
		s.stop = func() { s.admin.Close(); os.Remove(s.Source) }
		s.admin, err = sql.Open("sqlite", s.Source)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.admin.Close() })
	s.exec(t, `CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, mail TEXT, hash TEXT, disabled BOOLEAN DEFAULT FALSE)`)
	s.exec(t, `CREATE TABLE roles (user_id INTEGER, role CHAR(30))`)
	return s
}

func (s *shop) exec(t *testing.T, query string, args ...any) {
	t.Helper()
	if _, err := s.admin.ExecContext(t.Context(), query, args...); err != nil {
		t.Fatal(err)
	}
}

func (s *shop) add(t *testing.T, name, password string, roles ...string) {
	t.Helper()
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	s.users++
	s.exec(t, `INSERT INTO users (id, name, mail, hash) VALUES ($1, $2, $3, $4)`, s.users, name, name+"@example.test", string(hash))
	for _, role := range roles {
		s.exec(t, `INSERT INTO roles VALUES ($1, $2)`, s.users, role)
	}
}

func (s *shop) open(t *testing.T, changes ...func(*Config)) *Backend {
	t.Helper()
	config := s.Config
	for _, change := range changes {
		change(&config)
	}
	b, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { b.Close() })
	return b
}

func onBoth(t *testing.T, test func(*testing.T, *shop)) {
	for _, driver := range []string{SQLite, Postgres} {
		t.Run(driver, func(t *testing.T) { test(t, newShop(t, driver)) })
	}
}

func as(name, password string) delegate.Attempt {
	return delegate.Attempt{Username: name, Password: password}
}

func wantFailure(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || delegate.ReasonOf(err) != "" || !strings.Contains(err.Error(), phrase) || strings.Contains(err.Error(), right) {
		t.Errorf("got %v, want a failure that says %q and holds no password", err, phrase)
	}
}

func wantReason(t *testing.T, err error, want delegate.Reason) {
	t.Helper()
	if delegate.ReasonOf(err) != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

func TestContract(t *testing.T) {
	onBoth(t, func(t *testing.T, s *shop) {
		delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
			for _, user := range users {
				s.add(t, user.Username, user.Password, user.Roles...)
			}
			fixture := delegatetest.Fixture{
				Backend: s.open(t), LooksUp: true, ChangesPasswords: true, SuppliesRoles: true,
				Remove: func(t *testing.T, name string) { s.exec(t, `DELETE FROM users WHERE name = $1`, name) },
				Break:  func(*testing.T) { s.stop() },
			}
			if s.Driver == Postgres {
				fixture.Stall = func(t *testing.T) {
					tx, err := s.admin.BeginTx(t.Context(), nil) // rolled back as t ends
					if err == nil {
						_, err = tx.ExecContext(t.Context(), `LOCK TABLE users`)
					}
					if err != nil {
						t.Fatal(err)
					}
				}
			}
			return fixture
		})
	})
}

// The cases share one server, which is slow to start.
func TestRowsAndQueries(t *testing.T) {
	onBoth(t, func(t *testing.T, s *shop) {
		for name, test := range map[string]func(*testing.T, *shop){
			"columns become properties":                 columnsBecomeProperties,
			"only a known hash accepts":                 onlyAKnownHashAccepts,
			"a mistaken query lets nobody in":           mistakenQueries,
			"a disabled or ambiguous user is refused":   disabledOrAmbiguous,
			"another backend's id gives no roles":       foreignID,
			"a password change touches one row or none": passwordChange,
		} {
			t.Run(name, func(t *testing.T) {
				s.exec(t, `DELETE FROM users`)
				s.exec(t, `DELETE FROM roles`)
				s.users = 0
				s.add(t, "Alice", right, "staff")
				s.add(t, "bob", right, "guests")
				test(t, s)
			})
		}
	})
}

func selecting(columns string) func(*Config) {
	return func(c *Config) { c.LoginQuery = `SELECT ` + columns + ` FROM users WHERE lower(name) = @username` }
}

const usual = `id, name AS username, hash AS password_hash`

func columnsBecomeProperties(t *testing.T, s *shop) {
	got, err := s.open(t, selecting(usual+`, 'Alice E' AS full_name, 'a@example.test' AS email, NULL AS comment, '555' AS phone, 'p' AS phone_provider,
		'wiki' AS start_app, '/p' AS start_path, 7 AS attr_floor, NULL AS attr_room, TRUE AS must_change_password`)).Authenticate(t.Context(), as(" ALICE", right))
	wantReason(t, err, delegate.PasswordChangeRequired)
	if want := (delegate.Properties{
		ID: "1", Username: "Alice", FullName: "Alice E", Email: "a@example.test", Phone: "555", PhoneProvider: "p",
		StartApp: "wiki", StartPath: "/p", Roles: []string{"staff"}, Attributes: map[string][]string{"floor": {"7"}},
	}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
	if alias, err := s.open(t).Find(t.Context(), as("bob@example.test", "")); err != nil || alias.Key != "2" {
		t.Errorf("an alias has the key %q, %v", alias.Key, err)
	}
}

func onlyAKnownHashAccepts(t *testing.T, s *shop) {
	b := s.open(t)
	for _, hash := range []any{nil, "", " ", "*", "!"} {
		s.exec(t, `UPDATE users SET hash = $1`, hash)
		for _, password := range []string{right, " ", "*", "!"} {
			_, err := b.Authenticate(t.Context(), as("alice", password))
			wantReason(t, err, delegate.InvalidPassword)
		}
	}
	s.exec(t, `UPDATE users SET hash = $1`, right)
	_, err := b.Authenticate(t.Context(), as("alice", right))
	wantFailure(t, err, "not a bcrypt")
}

func mistakenQueries(t *testing.T, s *shop) {
	for phrase, change := range map[string]func(*Config){
		"suspended":     selecting(usual + `, TRUE AS suspended`),
		"COALESCE":      selecting(usual + `, NULL AS disabled`),
		"two columns":   selecting(usual + `, TRUE AS disabled, FALSE AS disabled`),
		"password_hash": selecting(`id, name AS username`),
		"username":      selecting(`id, hash AS password_hash`),
		"id is NULL":    selecting(`NULL AS id, name AS username, hash AS password_hash`),
		"nonesuch":      func(c *Config) { c.RolesQuery = `SELECT role FROM nonesuch WHERE user_id = @id` },
		"2 columns":     func(c *Config) { c.RolesQuery = `SELECT * FROM roles WHERE user_id = @id` },
		"10000 rows": func(c *Config) {
			c.RolesQuery = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 10001) SELECT i FROM n WHERE @username <> ''`
		},
	} {
		got, err := s.open(t, change).Authenticate(t.Context(), as("alice", right))
		if wantFailure(t, err, phrase); got.ID != "" {
			t.Errorf("%s: got %+v", phrase, got)
		}
	}
}

func disabledOrAmbiguous(t *testing.T, s *shop) {
	b := s.open(t)
	s.exec(t, `UPDATE users SET disabled = TRUE WHERE id = 2`)
	_, err := b.Authenticate(t.Context(), as("bob", right))
	wantReason(t, err, delegate.AccountDisabled)
	_, err = b.LookUp(t.Context(), "2")
	wantReason(t, err, delegate.AccountDisabled)
	_, err = b.Roles(t.Context(), delegate.Properties{Username: "bob"})
	wantReason(t, err, delegate.AccountDisabled)
	wantReason(t, b.ChangePassword(t.Context(), "2", as("bob", right), "another password"), delegate.AccountDisabled)

	s.add(t, "ALICE", right)
	_, err = b.Authenticate(t.Context(), as("alice", right))
	wantReason(t, err, delegate.InvalidUsername)
}

func foreignID(t *testing.T, s *shop) {
	rolesOnly := s.open(t, func(c *Config) {
		*c = Config{Driver: c.Driver, Source: c.Source, RolesQuery: `SELECT role FROM roles JOIN users ON id = user_id WHERE name = @username`}
	})
	for _, b := range []*Backend{s.open(t), rolesOnly} {
		if got, err := b.Roles(t.Context(), delegate.Properties{ID: "1", Username: "bob"}); err != nil || !reflect.DeepEqual(got, []string{"guests"}) {
			t.Errorf("got %q, %v", got, err)
		}
		if got, _ := b.Roles(t.Context(), delegate.Properties{ID: "2", Username: "bob@example.test"}); got != nil {
			t.Errorf("an alias has the roles %q", got)
		}
	}
	_, err := rolesOnly.Authenticate(t.Context(), as("bob", right))
	wantReason(t, err, delegate.UnknownUser)
	if _, err := rolesOnly.LookUp(t.Context(), "2"); !errors.Is(err, delegate.ErrUnsupported) {
		t.Errorf("LookUp: %v", err)
	}
}

func passwordChange(t *testing.T, s *shop) {
	b := s.open(t, func(c *Config) { c.PasswordQuery = `UPDATE users SET hash = @hash WHERE id >= @id` })
	wantFailure(t, b.ChangePassword(t.Context(), "1", as("alice", right), "another password"), "2 rows")
	wantReason(t, b.ChangePassword(t.Context(), "2", as("alice", right), "another password"), delegate.InvalidUsername)
	for _, weak := range []string{"short", strings.Repeat("x", 73), "with a \x00 in it"} {
		if _, ok := errors.AsType[*delegate.PolicyError](b.ChangePassword(t.Context(), "2", as("bob", right), weak)); !ok {
			t.Errorf("%q got no policy error", weak)
		}
	}
	for _, name := range []string{"alice", "bob"} {
		if _, err := b.Authenticate(t.Context(), as(name, right)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAMissingFileIsNotCreated(t *testing.T) {
	s := newShop(t, SQLite)
	s.stop()
	for _, query := range []string{"", s.PasswordQuery} {
		_, err := s.open(t, func(c *Config) { c.PasswordQuery = query }).Authenticate(t.Context(), as("alice", right))
		wantFailure(t, err, s.Source)
	}
	if files, err := os.ReadDir(filepath.Dir(s.Source)); err != nil || len(files) > 0 {
		t.Errorf("the directory holds %v, %v", files, err)
	}
}

func TestMistakesAreFoundBeforeConnecting(t *testing.T) {
	const login = `SELECT 1 WHERE a = @username`
	for _, c := range []struct {
		config Config
		phrase string
	}{
		{Config{LoginQuery: `SELECT 1 WHERE a = '@username' -- @username`}, "must pick the user"},
		{Config{LoginQuery: login + ` AND b = @password`}, "no parameter @password"},
		{Config{LoginQuery: login, PasswordQuery: `UPDATE u SET h = @hash`}, "must pick the user"},
		{Config{RolesQuery: `SELECT 1 WHERE a = @id`}, "use @username"},
		{Config{}, "login_query is needed"},
		{Config{LoginQuery: login, Source: "postgres://u:" + right + "@db.example.com/d?sslmode=prefer"}, "verify-full"},
		{Config{LoginQuery: login, Source: "postgres://localhost,db.example.com/d?sslmode=require"}, "verify-full"},
		{Config{LoginQuery: login, Source: "postgres://u:" + right + "@%/d"}, "cannot be read"},
		{Config{LoginQuery: login, Source: "postgres://db.example.com/d?sslmode=verify-full"}, ""},
		{Config{LoginQuery: login, Source: "postgres://db.example.com/d?sslmode=disable", InsecureTransport: true}, ""},
		{Config{LoginQuery: login, Source: "host=/run/postgresql"}, ""},
	} {
		c.config.Driver = Postgres
		if _, err := New(c.config); c.phrase != "" {
			wantFailure(t, err, c.phrase)
		} else if err != nil {
			t.Error(err)
		}
	}
}

func TestALookAlikeRowGetsNoIDOfAnothers(t *testing.T) {
	s := newShop(t, SQLite)
	s.add(t, "kİm", right)
	s.exec(t, `UPDATE users SET mail = 'eve@example.test'`)
	b := s.open(t, func(c *Config) { c.LoginQuery = strings.Replace(c.LoginQuery, "SELECT id,", "SELECT", 1) })
	p := &delegate.Pipeline{Sources: []delegate.Source{{Name: "sql", Backend: b}}}
	p.Holder = func(context.Context, string) (delegate.Result, error) {
		return delegate.Result{Source: "sql", LoginName: "kim", Properties: delegate.Properties{ID: "kim"}}, nil
	}
	_, err := p.Authenticate(t.Context(), as("eve@example.test", right), nil)
	wantReason(t, err, delegate.InvalidUsername)
}

func TestWhatDoesNotFitAnSQLiteFileIsAWarning(t *testing.T) {
	s := newShop(t, SQLite)
	s.exec(t, `PRAGMA journal_mode = WAL`)
	s.admin.Close()
	notes := filepath.Join(t.TempDir(), "notes.txt")
	if err := os.WriteFile(notes, []byte(strings.Repeat("no database ", 100)), 0o600); err != nil {
		t.Fatal(err)
	}
	for phrase, change := range map[string]func(*Config){
		"":                                   func(*Config) {},
		"gone.db does not exist":             func(c *Config) { c.Source = "gone.db" },
		"is a folder":                        func(c *Config) { c.Source = t.TempDir() },
		"is not an SQLite database":          func(c *Config) { c.Source = notes },
		`login_query: the column "banned"`:   selecting(usual + `, 1 AS banned`),
		"needs a column named password_hash": selecting(`name AS username`),
		"no such column: emial":              selecting(usual + `, emial AS email`),
		"tenant":                             func(c *Config) { c.LookUpQuery += ` AND name = :tenant` },
		"roles_query: it returns 2 columns":  func(c *Config) { c.RolesQuery = `SELECT * FROM roles WHERE user_id = @id` },
		"no such table: people":              func(c *Config) { c.PasswordQuery = `UPDATE people SET hash = @hash WHERE id = @id` },
	} {
		got := strings.Join(s.open(t, change).Warnings(t.Context(), delegate.Backends{}), "\n")
		if !strings.Contains(got, phrase) || (got == "") != (phrase == "") {
			t.Errorf("got %q, want %q", got, phrase)
		}
	}
	if files, err := os.ReadDir(filepath.Dir(s.Source)); err != nil || len(files) != 1 {
		t.Errorf("the directory holds %v, %v", files, err)
	}
}

func TestTextInALegacyCodePageIsAnError(t *testing.T) {
	s := newShop(t, SQLite)
	s.add(t, "alice", right)
	for _, column := range []string{"email", "attr_desk"} {
		p := &delegate.Pipeline{Sources: []delegate.Source{{Name: "sql", Backend: s.open(t, selecting(usual+`, CAST(x'6dfc' AS TEXT) AS `+column))}}}
		_, err := p.Authenticate(t.Context(), as("alice", right), nil)
		wantFailure(t, err, "UTF-8")
	}
}

func TestAnSQLiteFileIsReadOnlyAndEachQueryHasItsLimit(t *testing.T) {
	s := newShop(t, SQLite)
	s.add(t, "alice", right)
	_, err := s.open(t, func(c *Config) {
		c.LoginQuery, c.PasswordQuery = `UPDATE users SET mail = '' WHERE name = @username RETURNING `+usual, ""
	}).Authenticate(t.Context(), as("alice", right))
	wantFailure(t, err, "cannot be written")

	_, err = s.open(t, func(c *Config) {
		c.LoginQuery, c.Timeout = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1e9) SELECT max(i) FROM n WHERE @username <> ''`, 50*time.Millisecond
	}).Authenticate(t.Context(), as("alice", right))
	wantFailure(t, err, "no answer came in time")

	for limit, want := range map[int]int{0: 8, 3: 3} {
		b := s.open(t, func(c *Config) { c.Timeout, c.MaxConnections = 0, limit })
		if got := b.db.pool.Stats().MaxOpenConnections; got != want || b.db.timeout != 5*time.Second {
			t.Errorf("max_connections %d allows %d queries, of %s each", limit, got, b.db.timeout)
		}
	}
}
