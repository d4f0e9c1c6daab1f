package pgtls

import (
	"crypto/x509"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

func TestAChainAloneProvesAServerOnlyUnderANamedAuthority(t *testing.T) {
	config, err := pgconn.ParseConfig("host=db.example.com sslmode=verify-ca sslrootcert=''")
	if err != nil {
		t.Fatal(err)
	}
	if Check(config) == nil {
		t.Error("any public certificate would do")
	}
	config.TLSConfig.RootCAs = x509.NewCertPool() // as sslrootcert sets it
	if err := Check(config); err != nil {
		t.Error(err)
	}
}
