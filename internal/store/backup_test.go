package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestCopyOfABusyStoreHoldsEachWriteWholeOrNotAtAll(t *testing.T) {
	s, ctx := open(t, testenv.NewStore(t)), t.Context()
	defer s.Close()
	if s.Shared() {
		if err := s.Copy(ctx, nil); !errors.Is(err, ErrNotSQLite) {
			t.Errorf("got %v", err)
		}
		return
	}
	var writer sync.WaitGroup
	written, done := make(chan struct{}), make(chan struct{})
	defer writer.Wait()
	defer close(done)
	writer.Go(func() {
		for i := 0; ; i++ {
			if err := s.write(ctx, func(t *tx) error {
				return errors.Join(t.run(insertSetting, fmt.Sprint(i), strings.Repeat("x", 20_000)), t.run(`INSERT INTO leases VALUES ($1, '', 0)`, i))
			}); err != nil {
				t.Error(err)
			}
			select {
			case <-done:
				return
			case written <- struct{}{}:
			default:
			}
		}
	})
	for round := 1; round <= 3; round++ {
		<-written
		path := filepath.Join(t.TempDir(), "backup.db")
		if err := s.Copy(ctx, func(content io.Reader, size int64) error {
			<-written // which a copy must not hold up
			data, err := io.ReadAll(io.LimitReader(content, size))
			return errors.Join(err, os.WriteFile(path, data, 0o600))
		}); err != nil {
			t.Fatal(err)
		}
		restored := open(t, path)
		var integrity string
		var firsts, seconds int
		err := restored.row(ctx, `SELECT integrity_check, (SELECT count(*) FROM settings), (SELECT count(*) FROM leases) FROM pragma_integrity_check`).
			Scan(&integrity, &firsts, &seconds)
		if err = errors.Join(err, restored.Close()); err != nil || integrity != "ok" || firsts != seconds || firsts < round {
			t.Errorf("the copy is %q, with %d and %d rows: %v", integrity, firsts, seconds, err)
		}
	}
}

func TestInspectingAStoreFindsItsKeyAndRefusesANewerFormat(t *testing.T) {
	address, ctx := testenv.NewStore(t), t.Context()
	if wrapped, err := Inspect(ctx, address); wrapped != nil || err != nil {
		t.Fatalf("a new store gave %v, %v", wrapped, err)
	}
	if _, err := os.Stat(address); err == nil {
		t.Error("inspecting made the file")
	}
	s := open(t, address)
	defer s.Close()
	if _, err := s.DataKey(ctx, secret.OperatorKeys{Current: "key"}); err != nil {
		t.Fatal(err)
	}
	if wrapped, err := Inspect(ctx, address); len(wrapped) != 1 || err != nil {
		t.Fatalf("got %v, %v", wrapped, err)
	}
	if _, err := s.exec(ctx, `INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, TRUE)`); err != nil {
		t.Fatal(err)
	}
	if _, err := Inspect(ctx, address); err == nil || !strings.Contains(err.Error(), "format 9999") {
		t.Errorf("got %v", err)
	}
}
