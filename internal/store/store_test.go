package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestEverythingHoldsOnPostgreSQL(t *testing.T) { testenv.AgainOnPostgres(t) }

// unwatched has no cache to keep.
type unwatched struct{}

func (unwatched) AccountChanged(string) {}
func (unwatched) ExpectHeartbeats()     {}
func (unwatched) Heartbeat(time.Time)   {}
func (unwatched) AllChanged()           {}

func open(t *testing.T, address string) *Store {
	t.Helper()
	s, err := Open(t.Context(), address, unwatched{})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestStoreIsPrivateAndTakesAnyPath(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new folder #1 100%", "zoë.db")
	s := open(t, path)
	defer s.Close()
	for _, suffix := range []string{"", "-wal"} {
		info, err := os.Stat(path + suffix)
		if err != nil || info.Size() == 0 || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", path+suffix, info, err)
		}
	}
}

func TestStoreOfANewerReleaseIsRefused(t *testing.T) {
	path := testenv.NewStore(t)
	s := open(t, path)
	_, err := s.exec(t.Context(), `INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, TRUE)`)
	if err := errors.Join(err, s.Close()); err != nil {
		t.Fatal(err)
	}
	if _, err := Open(t.Context(), path, unwatched{}); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("got %v", err)
	}
}

func TestFailedWriteUndoesOnlyItself(t *testing.T) {
	s := open(t, testenv.NewStore(t))
	defer s.Close()
	errOdd := errors.New("odd")
	var writers sync.WaitGroup
	for i := range 200 {
		writers.Go(func() {
			name := fmt.Sprint(i)
			err := s.write(t.Context(), func(tx *tx) error {
				if err := tx.run(insertSetting, name, "written"); err != nil || i%2 == 0 {
					return err
				}
				return errOdd
			})
			value, readErr := s.setting(t.Context(), name)
			if even := i%2 == 0; readErr != nil || (err == nil) != even || (value == "written") != even {
				t.Errorf("write %d returned %v, and left %q (%v)", i, err, value, readErr)
			}
		})
	}
	writers.Wait()
}
