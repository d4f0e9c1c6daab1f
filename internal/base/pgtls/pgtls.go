// Package pgtls tells whether a connection to PostgreSQL is sure to reach the server
// that it names. Start at [Check].
package pgtls

import (
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

// Check refuses a configuration that does not verify the server's identity, unless the
// server is on this machine. pgx's default is such a one: it checks no certificate, and
// falls back on plain text.
func Check(config *pgconn.Config) error {
	for _, server := range append(slices.Clip(config.Fallbacks), &pgconn.FallbackConfig{Host: config.Host, TLSConfig: config.TLSConfig}) {
		if !trustworthy(server) {
			return fmt.Errorf("anyone on the network could answer in the place of %s; add sslmode=verify-full "+
				"to the connection string, or the option insecure_transport", server.Host)
		}
	}
	return nil
}

func trustworthy(server *pgconn.FallbackConfig) bool {
	if network, _ := pgconn.NetworkAddress(server.Host, 0); network == "unix" || loopback.Is(server.Host) {
		return true
	}
	// For verify-ca, pgx checks the chain in a function of its own, and not the name. With
	// no sslrootcert it takes the system's authorities, which give anyone a certificate.
	tls := server.TLSConfig
	return tls != nil && (!tls.InsecureSkipVerify || tls.VerifyPeerCertificate != nil && tls.RootCAs != nil)
}
