package sqlbackend

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// usersIn needs no table. The name that it gives tells which server answered.
func usersIn(t *testing.T, source string) func() string {
	t.Helper()
	b := (&shop{Config: Config{
		Driver: Postgres, Source: source, LoginQuery: `SELECT 1 AS id, '' AS password_hash WHERE 'x' = @username`,
		LookUpQuery: `SELECT @id::text AS id, CASE WHEN pg_is_in_recovery() THEN 'standby' ELSE 'primary' END AS username`,
	}}).open(t)
	return func() string {
		t.Helper()
		user, err := b.LookUp(t.Context(), "1")
		if err != nil {
			t.Fatal(err)
		}
		return user.Username
	}
}

func TestPostgreSQLAsItIsDeployed(t *testing.T) {
	t.Parallel()
	primary := testenv.StartPrimary(t)
	for _, mode := range []string{"session", "transaction"} {
		// The second backend is given the connection of the pool that the first has used.
		source := primary.StartPgBouncer(t, mode)
		for range 2 {
			if got := usersIn(t, source)(); got != "primary" {
				t.Errorf("behind PgBouncer in %s mode: %s answered", mode, got)
			}
		}
	}

	both := primary.URLThrough(primary.StartStandby(t).Address(), primary.Address())
	if got := usersIn(t, both)(); got != "primary" {
		t.Errorf("with both up, the %s answered", got)
	}
	if got := usersIn(t, both+"&target_session_attrs=any")(); got != "standby" {
		t.Errorf("with any server allowed, the %s answered", got)
	}
	primary.Stop()
	if got := usersIn(t, both)(); got != "standby" {
		t.Errorf("with the primary down, the %s answered", got)
	}
}
