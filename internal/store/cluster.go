package store

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// ErrUnreachable marks a failure to reach PostgreSQL that may pass by itself.
var ErrUnreachable = errors.New("no PostgreSQL primary can be reached")

// cluster is the servers that one URL names. It connects only to the primary, since a
// standby would answer from before the last logout.
type cluster struct {
	servers []*pgx.ConnConfig

	// current is the server that was last the primary. Trying it first spares each new
	// connection the wait for one that has died.
	current atomic.Int32
}

// startParameters are those that a pooler accepts with a new connection, or may need in
// order to route it. PgBouncer refuses most others, so they are set afterwards.
var startParameters = []string{"application_name", "client_encoding", "options"}

// newCluster limits the time of each statement, unless it is patient.
func newCluster(address string, patient bool) (*cluster, error) {
	config, err := postgresConfig(address)
	if err != nil {
		return nil, err
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = postgresTimeout / 2
	}
	// A node that freezes while it holds the lock must not hold up the others for long.
	limit := strconv.FormatInt(postgresTimeout.Milliseconds(), 10)
	settings := map[string]string{"statement_timeout": limit, "idle_in_transaction_session_timeout": limit}
	for name, value := range config.RuntimeParams {
		if !slices.Contains(startParameters, name) {
			settings[name] = value
			delete(config.RuntimeParams, name)
		}
	}
	if patient {
		settings["statement_timeout"] = "0"
	}
	// Unlike AfterConnect, this runs within the time limit for connecting.
	config.ValidateConnect = func(ctx context.Context, conn *pgconn.PgConn) error { return prepareSession(ctx, conn, settings) }

	c := new(cluster)
	first := &pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}
	for _, way := range append([]*pgconn.FallbackConfig{first}, config.Fallbacks...) {
		// With sslmode=prefer a server is listed twice: with TLS, and without.
		if n := len(c.servers) - 1; n >= 0 && c.servers[n].Host == way.Host && c.servers[n].Port == way.Port {
			c.servers[n].Fallbacks = append(c.servers[n].Fallbacks, way)
			continue
		}
		server := config.Copy()
		server.Host, server.Port, server.TLSConfig, server.Fallbacks = way.Host, way.Port, way.TLSConfig, nil
		c.servers = append(c.servers, server)
	}
	return c, nil
}

// prepareSession applies the settings and refuses a standby, in one round trip.
func prepareSession(ctx context.Context, conn *pgconn.PgConn, settings map[string]string) error {
	query := "SELECT pg_is_in_recovery()"
	var params [][]byte
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		params = append(params, []byte(name), []byte(settings[name]))
		query += fmt.Sprintf(", set_config($%d, $%d, false)", len(params)-1, len(params))
	}
	result := conn.ExecParams(ctx, query, params, nil, nil, nil).Read()
	if result.Err == nil && (len(result.Rows) != 1 || string(result.Rows[0][0]) != "f") {
		return errors.New("it is a standby, not the primary")
	}
	return result.Err
}

// connectToPrimary tries each server once. It returns [ErrUnreachable] unless one of them
// has turned us down for a reason that needs the operator.
func connectToPrimary[Conn any](ctx context.Context, c *cluster, connect func(context.Context, *pgx.ConnConfig) (Conn, error)) (none Conn, _ error) {
	var failures []error
	first := int(c.current.Load())
	for i := range c.servers {
		n := (first + i) % len(c.servers)
		conn, err := connect(ctx, c.servers[n])
		if err == nil {
			c.current.Store(int32(n)) //nolint:gosec // A URL names a few servers.
			return conn, nil
		}
		failures = append(failures, err)
	}
	if slices.ContainsFunc(failures, isMisconfigured) {
		return none, errors.Join(failures...)
	}
	return none, fmt.Errorf("%w: %w", ErrUnreachable, errors.Join(failures...))
}

// isMisconfigured reports whether a failure to connect is such as a wrong password, a
// missing database or an untrusted certificate.
func isMisconfigured(err error) bool {
	_, unverified := errors.AsType[*tls.CertificateVerificationError](err)
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err) // with verify-ca
	if unverified || untrusted {
		return true
	}
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		return false
	}
	const connectionException, insufficientResources, operatorIntervention = "08", "53", "57"
	switch refusal.Code[:min(2, len(refusal.Code))] {
	case connectionException: // PgBouncer gives this code for everything
		return slices.ContainsFunc([]string{"authentication failed", "no such ", "unsupported startup parameter"},
			func(words string) bool { return strings.Contains(refusal.Message, words) })
	case insufficientResources, operatorIntervention:
		return false
	}
	return true
}

// dial returns a connection outside any pool.
func (c *cluster) dial(ctx context.Context) (*pgx.Conn, error) {
	return connectToPrimary(ctx, c, pgx.ConnectConfig)
}

// Connect implements [driver.Connector].
func (c *cluster) Connect(ctx context.Context) (driver.Conn, error) {
	return connectToPrimary(ctx, c, func(ctx context.Context, server *pgx.ConnConfig) (driver.Conn, error) {
		return stdlib.GetConnector(*server).Connect(ctx)
	})
}

// Driver implements [driver.Connector].
func (*cluster) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

func (c *cluster) pool() *sql.DB { return sql.OpenDB(c) }

// String names the primary, with no password.
func (c *cluster) String() string {
	server := c.servers[c.current.Load()]
	return server.Database + " at " + net.JoinHostPort(server.Host, strconv.Itoa(int(server.Port)))
}
