package engine

import (
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/store"
)

// prepared holds the two things that take longest when a rig starts: the migrations and
// the issuer's RSA keys. The product makes both once, and every rig gets a copy.
var prepared struct {
	once sync.Once

	emptyStore []byte // an SQLite file with every table and no key
	dataKey    string // as it is stored under secretKey
	issuerKeys []byte // sealed with that data key
}

func prepare(t testing.TB) {
	r := blankRig(t, filepath.Join(t.TempDir(), "prepared.db"), withLoginSite)
	state, err := OpenState(t.Context(), r.path)
	r.must(err)
	r.must(state.Close())
	prepared.emptyStore, err = os.ReadFile(r.path)
	r.must(err)

	r.start()
	r.must(r.state.Close())
	r.must(r.sql().QueryRowContext(t.Context(), `SELECT value, sealed FROM settings, issuer_keys WHERE name = 'data key'`).
		Scan(&prepared.dataKey, &prepared.issuerKeys))
}

// openPrepared opens the rig's new store, and gives it what has been prepared.
func (r *rig) openPrepared() *State {
	prepared.once.Do(func() { prepare(r.t) })
	if prepared.issuerKeys == nil {
		r.t.Fatal("no store could be prepared; the first test to fail says why")
	}
	if !store.IsPostgres(r.path) {
		r.must(os.WriteFile(r.path, prepared.emptyStore, 0o600))
	}
	state, err := OpenState(r.t.Context(), r.path)
	r.must(err)
	usualKeys := r.config.SecretKey == secretKey && reflect.ValueOf(r.config.Issuer.Keys).IsZero()
	if r.config.Sites.Login() != "" && usualKeys {
		_, err = r.sql().ExecContext(r.t.Context(), `INSERT INTO settings (name, value) VALUES ('data key', $1)`, prepared.dataKey)
		r.must(err)
		_, err = state.store.Issuer().ReplaceKeys(r.t.Context(), prepared.issuerKeys, 0)
		r.must(err)
	}
	return state
}
