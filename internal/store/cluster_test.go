package store

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestStoreBehindPgBouncer(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t)
	pooled := server.StartPgBouncer(t, "session")

	t.Run("session mode keeps the time-outs and the URL's settings", func(t *testing.T) {
		direct := open(t, server.URL)
		defer direct.Close()
		if _, err := direct.exec(t.Context(), `CREATE SCHEMA logins`); err != nil {
			t.Fatal(err)
		}
		address := pooled + "&search_path=logins&idle_in_transaction_session_timeout=7000&application_name=gate"
		if _, err := Inspect(t.Context(), address); err != nil {
			t.Fatal(err)
		}
		s := open(t, address)
		defer s.Close()
		const query = `SELECT concat_ws(' ', current_schema(), current_setting('statement_timeout'),
			current_setting('idle_in_transaction_session_timeout'), current_setting('application_name'), count(*)) FROM accounts`
		read, readErr := scanOne[string](s.row(t.Context(), query))
		var written string
		err := s.write(t.Context(), func(t *tx) error { return t.row(query).Scan(&written) })
		if want := "logins 10s 7s gate 0"; read != want || written != want {
			t.Errorf("readers have %q (%v) and the writer %q (%v), want %q", read, readErr, written, err, want)
		}
	})

	t.Run("transaction mode is refused", func(t *testing.T) {
		_, err := Inspect(t.Context(), server.StartPgBouncer(t, "transaction"))
		if !errors.Is(err, errNoNotifications) || errors.Is(err, ErrUnreachable) {
			t.Errorf("got %v", err)
		}
	})

	t.Run("a mistake is not taken for an outage", func(t *testing.T) {
		for _, address := range []string{server.URL, pooled} {
			for _, wrong := range []string{
				strings.Replace(address, "test:", "test:x", 1), strings.Replace(address, "test:", "nobody:", 1),
				strings.Replace(address, "/postgres?", "/missing?", 1), address + "&serch_path=logins",
			} {
				if _, err := Inspect(t.Context(), wrong); err == nil || errors.Is(err, ErrUnreachable) {
					t.Errorf("%s: got %v", wrong, err)
				}
			}
		}
	})
}

func TestOnlyThePrimaryIsUsed(t *testing.T) {
	t.Parallel()
	primary := testenv.StartPrimary(t)
	standby := primary.StartStandby(t)
	if _, err := Inspect(t.Context(), standby.URL+"&target_session_attrs=any"); !errors.Is(err, ErrUnreachable) || !strings.Contains(err.Error(), "standby") {
		t.Errorf("a standby alone: got %v", err)
	}

	link := testenv.StartRelay(t, standby.Address())
	s := open(t, strings.Replace(primary.URLThrough(link.Address, primary.Address()), "disable", "prefer", 1))
	defer s.Close()
	if err := s.Check(t.Context()); err != nil {
		t.Fatal(err)
	}
	if place, _, err := s.Describe(t.Context()); place != "postgres at "+primary.Address() {
		t.Errorf("the store is %q, %v", place, err)
	}
	// The migration asked it, with TLS and without. Later connections know better.
	if n := link.Connections(); n > 2 {
		t.Errorf("the standby was tried %d times", n)
	}
}

func TestClosingDoesNotWaitForASilentServer(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t)
	link := testenv.StartRelay(t, server.Address())
	s := open(t, server.URLThrough(link.Address))
	if err := s.Check(t.Context()); err != nil {
		t.Fatal(err)
	}
	link.Silence()
	began := time.Now()
	_ = s.Close()
	if time.Since(began) >= postgresTimeout {
		t.Errorf("it took %v", time.Since(began))
	}
}

func TestStartDoesNotWaitForAServerThatConnectsAndThenHangs(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t)
	holder, err := pgx.Connect(t.Context(), server.URL)
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close(t.Context())
	if _, err := holder.Exec(t.Context(), `CREATE TABLE goose_db_version (version_id BIGINT); COMMIT; BEGIN; LOCK goose_db_version`); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 4*postgresTimeout)
	defer cancel()
	if _, err := Inspect(ctx, server.URL); !errors.Is(err, ErrUnreachable) || ctx.Err() != nil {
		t.Errorf("got %v", err)
	}
}

func TestUntrustedCertificateIsNotTakenForAnOutage(t *testing.T) {
	t.Parallel()
	pair, err := tls.X509KeyPair(testenv.NewAuthority(t).Issue(t, "127.0.0.1"))
	roots := filepath.Join(t.TempDir(), "roots.pem")
	listener, listenErr := net.Listen("tcp", "127.0.0.1:0")
	if err := errors.Join(err, listenErr, os.WriteFile(roots, testenv.NewAuthority(t).PEM(), 0o600)); err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			// A client asks for TLS in 8 bytes, and the server agrees with an S.
			_, _ = io.ReadFull(conn, make([]byte, 8))
			_, _ = conn.Write([]byte("S"))
			_ = tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{pair}}).Handshake()
			conn.Close()
		}
	}()
	for _, mode := range []string{"verify-full", "verify-ca"} {
		_, err := Inspect(t.Context(), "postgres://"+listener.Addr().String()+"/x?sslmode="+mode+"&sslrootcert="+url.QueryEscape(roots))
		if err == nil || errors.Is(err, ErrUnreachable) || !strings.Contains(err.Error(), "x509") {
			t.Errorf("%s: got %v", mode, err)
		}
	}
}
