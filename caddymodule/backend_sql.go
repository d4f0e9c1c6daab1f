package caddymodule

import (
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate/sqlbackend"
)

func init() { caddy.RegisterModule(new(SQLBackend)) }

// SQLBackend checks passwords against a table, with your own queries.
type SQLBackend struct {
	// postgres or sqlite.
	Driver string `json:"driver,omitempty"`

	// A PostgreSQL connection string, or the path of an SQLite file. It may hold
	// {env.NAME} or {file.PATH}.
	Source string `json:"source,omitempty"`

	// Allow a PostgreSQL server on another host whose certificate is not verified.
	// Whoever can answer in its place can log in as anyone.
	InsecureTransport bool `json:"insecure_transport,omitempty"`

	// Finds the row of @username, with at least the columns username and
	// password_hash. Without it the backend supplies only roles.
	LoginQuery string `json:"login_query,omitempty"`

	// Finds the same row by @id. Without it live sessions are not re-checked.
	LookUpQuery string `json:"lookup_query,omitempty"`

	// Returns one role a row, for @username or @id. Default: no roles.
	RolesQuery string `json:"roles_query,omitempty"`

	// Stores @hash for @id or @username. Without it passwords cannot be changed.
	PasswordQuery string `json:"password_query,omitempty"`

	// The limit on each query, with its wait for a connection. Default: 5s.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// How many queries may run at once. Default: 8.
	MaxConnections int `json:"max_connections,omitempty"`

	*sqlbackend.Backend `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*SQLBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".sql", New: func() caddy.Module { return new(SQLBackend) }}
}

// UnmarshalCaddyfile reads:
//
//	sql postgres <connection string> | sqlite <path> {
//		login_query|lookup_query|roles_query|password_query <query>
//		insecure_transport
//		timeout <duration>
//		max_connections <number>
//	}
func (s *SQLBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	kind := d.Token()
	if !d.Args(&s.Driver, &s.Source) || s.Source == "" {
		return d.Err("backend sql must be followed by `postgres <connection string>` or `sqlite <path>`")
	}
	if s.Driver == sqlbackend.SQLite {
		s.Source = syntax.BesideCaddyfile(d, d.Val())
	}
	if err := (syntax.Block{
		"login_query":        syntax.Text(&s.LoginQuery),
		"lookup_query":       syntax.Text(&s.LookUpQuery),
		"roles_query":        syntax.Text(&s.RolesQuery),
		"password_query":     syntax.Text(&s.PasswordQuery),
		"insecure_transport": syntax.Flag(&s.InsecureTransport),
		"timeout":            syntax.Duration(&s.Timeout),
		"max_connections":    syntax.Count(&s.MaxConnections),
	}).Parse(d, "backend sql"); err != nil {
		return err
	}
	if err := s.config("").Check(); err != nil {
		return syntax.ErrorAt(kind, err)
	}
	return nil
}

func (s *SQLBackend) config(source string) sqlbackend.Config {
	return sqlbackend.Config{
		Driver: s.Driver, Source: source, InsecureTransport: s.InsecureTransport,
		LoginQuery: s.LoginQuery, LookUpQuery: s.LookUpQuery, RolesQuery: s.RolesQuery, PasswordQuery: s.PasswordQuery,
		Timeout: time.Duration(s.Timeout), MaxConnections: s.MaxConnections,
	}
}

// Provision connects to nothing, so Caddy starts while the database is down.
func (s *SQLBackend) Provision(caddy.Context) error {
	source, err := placeholder.Expand("backend sql", s.Source)
	if err == nil {
		s.Backend, err = sqlbackend.New(s.config(source))
	}
	return err
}

// Cleanup closes idle connections. Logins under way still finish.
func (s *SQLBackend) Cleanup() error {
	if s.Backend == nil {
		return nil
	}
	return s.Close()
}

var (
	_ builtInBackend     = (*SQLBackend)(nil)
	_ caddy.CleanerUpper = (*SQLBackend)(nil)
)
