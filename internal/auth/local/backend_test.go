package local_test

import (
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/store"
)

func TestContract(t *testing.T) {
	delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
		s, err := store.Open(t.Context(), filepath.Join(t.TempDir(), "gatehouse.db"), session.NewCache())
		if err != nil {
			t.Fatal(err)
		}
		shut := sync.OnceFunc(func() { s.Close() })
		t.Cleanup(shut)
		for _, user := range users {
			row, err := local.NewUser(t.Context(), delegate.Properties{Username: user.Username, Roles: user.Roles}, user.Password)
			if err == nil {
				_, err = s.AddLocalUser(t.Context(), row, delegate.Result{Source: local.Name, Properties: row.Properties}, false, time.Now())
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		return delegatetest.Fixture{Backend: local.Backend{Store: s}, LooksUp: true, ChangesPasswords: true, SuppliesRoles: true, Break: func(*testing.T) { shut() }}
	})
}
