package store

import (
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pressly/goose/v3"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

func TestTheStoreCanEndEveryCredential(t *testing.T) {
	for _, row := range revocation.Table {
		if enders[row.Credential] == nil {
			t.Errorf("nothing ends %q", row.Credential)
		}
	}
}

func TestRecoveryCodesOfTheFirstReleaseAreWorthNoMoreThanTheFactorsBesideThem(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "store.db")
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	old, err := connect(path)
	must(err)
	files, err := fs.Sub(migrations, "migrations")
	must(err)
	provider, err := goose.NewProvider(goose.DialectSQLite3, old, files, goose.WithDisableGlobalRegistry(true))
	must(err)
	_, err = provider.UpTo(ctx, 5)
	must(err)
	// Each account is named for its factors.
	worths := map[string]mfa.Method{"sms": mfa.SMS, "sms passkey": mfa.Passkey, "totp passkey": mfa.TOTP}
	for id := range worths {
		_, err := old.ExecContext(ctx, `INSERT INTO accounts (id, backend, backend_id, result, checked_at) VALUES ($1, 'corp', $1, '{}', 0);
			INSERT INTO recovery_codes VALUES ($1, x'01')`, id)
		must(err)
		for method := range strings.FieldsSeq(id) {
			_, err := old.ExecContext(ctx, `INSERT INTO factors VALUES ($1 || $2, $1, $2, '', x'01', 0, 0)`, id, method)
			must(err)
		}
	}
	must(old.Close())

	s, err := openSQLite(ctx, path, func(string) {})
	must(err)
	defer s.Close()
	for id, want := range worths {
		if codes, err := s.RecoveryCodes(ctx, id); err != nil || codes.Left != 1 || mfa.Method(codes.IssuedFor) != want {
			t.Errorf("beside %s, the codes are %+v, %v", id, codes, err)
		}
	}
}
