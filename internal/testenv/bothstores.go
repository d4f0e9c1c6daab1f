package testenv

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// postgresVariable holds a database's URL, with a query, when tests are to use it.
const postgresVariable = "GATEHOUSE_TEST_POSTGRES"

// AgainOnPostgres runs all of the package's tests a second time, with a real
// PostgreSQL behind [NewStore]. That run has no race detector, which would make it
// several times as long; the tests of the binary on PostgreSQL have.
func AgainOnPostgres(t *testing.T) {
	if OnPostgres() {
		t.Skip("this is that run")
	}
	t.Parallel()
	again := exec.CommandContext(t.Context(), "go", "test", "-count=1", "-vet=off", "-timeout=18m", ".")
	again.Env = append(os.Environ(), postgresVariable+"="+StartPostgres(t).NewDatabase(t))
	if output, err := again.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
}

// OnPostgres reports whether this is the second run.
func OnPostgres() bool { return os.Getenv(postgresVariable) != "" }

// NewStore returns the address of an empty store: a path, or a URL in the second run.
func NewStore(t testing.TB) string {
	t.Helper()
	if !OnPostgres() {
		return filepath.Join(dirInMemory(t), "gatehouse.db")
	}
	address, schema := os.Getenv(postgresVariable), "test_"+strings.ToLower(rand.Text())
	conn, err := pgx.Connect(t.Context(), address)
	must(t, "connecting to PostgreSQL", err)
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), "CREATE SCHEMA "+schema)
	must(t, "creating a schema", err)
	return address + "&search_path=" + schema
}
