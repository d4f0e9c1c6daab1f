package sqlbackend

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/pgtls"
)

const (
	defaultTimeout        = 5 * time.Second
	defaultMaxConnections = 8
)

type database struct {
	pool     *sql.DB
	name     string // for errors, so with no password
	postgres bool
	timeout  time.Duration
}

func open(c Config) (*database, error) {
	db := &database{postgres: c.Driver == Postgres, timeout: cmp.Or(c.Timeout, defaultTimeout)}
	if c.Source == "" {
		return nil, errors.New("the database needs a connection string or a path")
	}
	connect := db.openSQLite
	if db.postgres {
		connect = db.openPostgres
	}
	if err := connect(c); err != nil {
		return nil, err
	}
	db.pool.SetMaxOpenConns(cmp.Or(c.MaxConnections, defaultMaxConnections))
	return db, nil
}

func (db *database) openSQLite(c Config) (err error) {
	db.name, err = filepath.Abs(c.Source)
	if err != nil {
		return err
	}
	// Neither mode creates a missing file.
	options := url.Values{"mode": {"ro"}, "_pragma": {fmt.Sprintf("busy_timeout(%d)", db.timeout.Milliseconds())}}
	if c.PasswordQuery != "" {
		options.Set("mode", "rw")
	}
	db.pool, err = openFile(db.name, options)
	if err == nil {
		// A kept connection would go on reading a file that has been replaced.
		db.pool.SetMaxIdleConns(0)
	}
	return err
}

func openFile(path string, options url.Values) (*sql.DB, error) {
	address := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: options.Encode()}
	return sql.Open("sqlite", address.String())
}

func (db *database) openPostgres(c Config) error {
	config, err := pgx.ParseConfig(c.Source)
	if err != nil {
		// pgx quotes the string, and cannot always find the password in a broken one.
		return errors.New("the connection string, or a file that it names, cannot be read; " +
			"write one such as postgres://user:password@db.example.com/name?sslmode=verify-full")
	}
	if err := pgtls.Check(&config.Config); err != nil && !c.InsecureTransport {
		return err
	}
	// Otherwise the server reads and writes names in the database's own encoding.
	config.RuntimeParams["client_encoding"] = cmp.Or(config.RuntimeParams["client_encoding"], "UTF8")
	// A named statement would stay on one of the connections of a pooler in transaction mode.
	if config.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	if config.ValidateConnect == nil && len(config.Fallbacks) > 0 && !strings.Contains(c.Source, "target_session_attrs") {
		config.ValidateConnect = preferPrimary
	}
	db.name, db.pool = fmt.Sprintf("%s at %s", config.Database, config.Host), stdlib.OpenDB(*config)
	db.pool.SetMaxIdleConns(cmp.Or(c.MaxConnections, defaultMaxConnections))
	db.pool.SetConnMaxIdleTime(time.Minute)
	return nil
}

// preferPrimary passes over a standby, which may lag and takes no new password, unless no
// other server answers.
func preferPrimary(ctx context.Context, conn *pgconn.PgConn) error {
	err := pgconn.ValidateConnectTargetSessionAttrsPrimary(ctx, conn)
	if errors.Is(err, pgconn.ErrStandbyConnection) {
		return new(pgconn.NotPreferredError)
	}
	return err
}

// parameters are the values of a query's @names.
type parameters map[string]any

func (db *database) bind(values parameters) (args []any) {
	named := pgx.NamedArgs{}
	for name, value := range values {
		named[name], args = value, append(args, sql.Named(name, value))
	}
	if db.postgres {
		return []any{named}
	}
	return args
}

type table struct {
	columns []string
	rows    [][]sql.NullString
}

// query returns at most limit rows, and one more to show that there are more.
func (db *database) query(ctx context.Context, query string, values parameters, limit int) (t table, _ error) {
	delegate.Note(ctx, "database", db.name)
	ctx, cancel := context.WithTimeout(ctx, db.timeout)
	defer cancel()
	rows, err := db.pool.QueryContext(ctx, query, db.bind(values)...)
	if err != nil {
		return t, db.explain(err)
	}
	defer rows.Close()
	t.columns, err = rows.Columns()
	if err != nil {
		return t, err
	}
	for len(t.rows) <= limit && rows.Next() {
		row, targets := make([]sql.NullString, len(t.columns)), make([]any, len(t.columns))
		for i := range row {
			targets[i] = &row[i]
		}
		if err := rows.Scan(targets...); err != nil {
			return t, err
		}
		t.rows = append(t.rows, row)
	}
	return t, db.explain(rows.Err())
}

// explain names the database in an error, which may be nil, and words the cause plainly.
func (db *database) explain(err error) error {
	if err == nil {
		return nil
	}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return cause.Reword(err, "%s: %s (SQLSTATE %s)", db.name, refusal.Message, refusal.Code)
	}
	switch sqliteCode(err) {
	case sqlite3.SQLITE_CANTOPEN:
		return cmp.Or(checkFile(db.name), cause.Reword(err, "%s cannot be opened; give the user that runs Caddy access to it and to its folder", db.name))
	case sqlite3.SQLITE_NOTADB:
		return cause.Reword(err, "%s is not an SQLite database, or is an encrypted one; correct the path", db.name)
	case sqlite3.SQLITE_READONLY:
		return cause.Reword(err, "%s cannot be written; let the user that runs Caddy write to it and to its folder", db.name)
	case sqlite3.SQLITE_BUSY:
		return cause.Reword(err, "%s stayed locked by another program; raise the timeout, or put it in WAL mode", db.name)
	}
	return fmt.Errorf("%s: %w", db.name, cause.Explain(err))
}

// sqliteCode returns SQLite's primary result code, or 0 for another error.
func sqliteCode(err error) int {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok {
		return failure.Code() & 0xff
	}
	return 0
}

func (db *database) changeOneRow(ctx context.Context, query string, values parameters) error {
	ctx, cancel := context.WithTimeout(ctx, db.timeout)
	defer cancel()
	tx, err := db.pool.BeginTx(ctx, nil)
	if err != nil {
		return db.explain(err)
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit
	run := func(values parameters) (int64, error) {
		result, err := tx.ExecContext(ctx, query, db.bind(values)...)
		if err != nil {
			return 0, err
		}
		return result.RowsAffected()
	}
	changed, err := run(values)
	if numbers := db.withNumbers(query, values); err == nil && changed == 0 && numbers != nil {
		changed, err = run(numbers)
	}
	if err != nil || changed != 1 {
		return cmp.Or(db.explain(err), fmt.Errorf("it would change %d rows, and must change one", changed))
	}
	return db.explain(tx.Commit())
}

// isUnwritable reports whether a value has a character that the database's encoding
// lacks, which means that no row has it. The code is the same for a stored character
// that UTF-8 lacks, but only a parameter's error says where it arose.
func isUnwritable(err error) bool {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && failure.Code == "22P05" && strings.Contains(failure.Where, "$")
}

// isWrongType reports whether PostgreSQL could not read a value as its column's
// type, which means that no row has it.
func isWrongType(err error) bool {
	const invalidText, outOfRange = "22P02", "22003"
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (failure.Code == invalidText || failure.Code == outOfRange)
}

// withNumbers returns a copy of the values in which each id or name that is a whole number
// has become an integer. It returns nil if there is none, or if the database converts them
// itself.
//
// SQLite does not convert where a column has no declared type, as in many views. There, 17
// and '17' differ, and we cannot tell which the table holds.
func (db *database) withNumbers(query string, values parameters) (numbers parameters) {
	for _, name := range parametersOf(query) {
		text, _ := values[name].(string)
		n, err := strconv.ParseInt(text, 10, 64)
		if db.postgres || err != nil || strconv.FormatInt(n, 10) != text {
			continue
		}
		if numbers == nil {
			numbers = maps.Clone(values)
		}
		numbers[name] = n
	}
	return numbers
}

// inList finds a parameter in a list, where SQLite ignores a CAST.
var inList = regexp.MustCompile(`(?i)\bIN\s*\([^()]*@`)

var subquery = regexp.MustCompile(`(?i)\bSELECT\b`)

// read is [database.query], with 17 and '17' as one value.
func (db *database) read(ctx context.Context, query string, values parameters, limit int) (table, error) {
	found, err := db.query(ctx, query, values, limit)
	numbers := db.withNumbers(query, values)
	if err != nil || numbers == nil || len(found.rows) > limit {
		return found, err
	}
	byNumber, err := db.query(ctx, query, numbers, limit)
	if err != nil || len(byNumber.rows) > limit || slices.EqualFunc(found.rows, byNumber.rows, slices.Equal) {
		return byNumber, err
	}
	if slices.ContainsFunc(inList.FindAllString(query, -1), func(list string) bool { return !subquery.MatchString(list) }) {
		found.rows = append(found.rows, byNumber.rows...)
		return found, nil
	}

	// Joining the two results would be wrong for a query with NOT. So the query runs again
	// with a CAST, which makes SQLite convert the column. That also matches '017', who is
	// another user, so only rows from the first two results are kept.
	converted, err := db.query(ctx, castNumbers(query, numbers), numbers, maxRoles)
	exact := map[string]bool{}
	for _, row := range slices.Concat(found.rows, byNumber.rows) {
		exact[fmt.Sprintf("%#v", row)] = true
	}
	if len(converted.rows) <= maxRoles {
		converted.rows = slices.DeleteFunc(converted.rows, func(row []sql.NullString) bool { return !exact[fmt.Sprintf("%#v", row)] })
	}
	return converted, err
}

func castNumbers(query string, values parameters) string {
	return queryToken.ReplaceAllStringFunc(query, func(token string) string {
		if _, isNumber := values[token[1:]].(int64); isNumber && token[0] == '@' {
			return "CAST(" + token + " AS INTEGER)"
		}
		return token
	})
}
