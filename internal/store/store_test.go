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
)

func open(t *testing.T, path string) *Store {
	t.Helper()
	s, err := Open(t.Context(), path, func(string) {})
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
	path := filepath.Join(t.TempDir(), "gatehouse.db")
	s := open(t, path)
	_, err := s.exec(t.Context(), `INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, TRUE)`)
	if err := errors.Join(err, s.Close()); err != nil {
		t.Fatal(err)
	}
	if _, err := Open(t.Context(), path, nil); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("got %v", err)
	}
}

func TestFailedWriteUndoesOnlyItself(t *testing.T) {
	s := open(t, filepath.Join(t.TempDir(), "gatehouse.db"))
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
