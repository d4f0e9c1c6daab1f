package e2e

import (
	"context"
	"database/sql"
	"io/fs"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/oauth2"
	_ "modernc.org/sqlite"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// wantMetrics scrapes the admin endpoint, and returns our own metrics.
func (s *server) wantMetrics(lines ...string) (ours string) {
	s.t.Helper()
	scraper := visitor.New(s.t, &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", s.Path("admin.sock"))
	}})
	for line := range strings.Lines(scraper.Send(http.MethodGet, "http://127.0.0.1/metrics", nil).Expect(http.StatusOK).Body) {
		if strings.HasPrefix(line, "gatehouse_") {
			ours += line
		}
	}
	for _, line := range lines {
		if !strings.Contains(ours, line) {
			s.t.Errorf("the metrics lack %s:\n%s", line, ours)
		}
	}
	return ours
}

func TestMetricsAndEventsTellWhatHappenedAndOutlastAReload(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	config := func(name string) string {
		return caddyfile(ldapBackend(directory.Directory)+issuerOptions+lines("throttle { | account_failures 1 | } | display_name "+name), loginBlock+inWiki(
			`gatehouse_ready /ready | protect { | public /open | deny user zoe | } | reverse_proxy $APP`), "debug", "shutdown_delay 2s")
	}
	s := start(t, config("First"))
	alice := s.logIn(wiki, "alice")
	s.browser().Fetch(s.fill(wiki + "/open")).Expect(http.StatusOK)
	s.browser().Open(s.fill(wiki)).LogIn("bob", "a guess").LogIn("bob", password).Expect(http.StatusUnauthorized)
	client := s.relyingParty()
	code := client.accept(alice.Open(client.loginURL()))
	client.config.Endpoint.AuthStyle = oauth2.AuthStyleInHeader // or a refusal is tried twice
	_, err := client.redeem(code)
	must(t, err)
	_, err = client.redeem(code)
	wantError(t, err, "invalid_grant")
	s.wantMetrics(`gatehouse_up{kind="backend",name="ldap `+directory.URL+`"} 1`, `gatehouse_up{kind="store",name="sqlite"} 1`,
		`gatehouse_certificate_expiry_timestamp_seconds{name="`+directory.URL+`"} `)

	wantError(t, s.reload(strings.Replace(config("Broken"), "deny user zoe", "deny user {env.UNSET}", 1)), "UNSET")
	must(t, s.reload(config("Second")))
	alice.Fetch(s.fill(wiki)).Expect(http.StatusOK)
	directory.Stop()
	s.browser().Open(s.fill(wiki)).LogIn("zoe", password).Expect(http.StatusServiceUnavailable)
	metrics := s.wantMetrics(
		`gatehouse_decisions_total{outcome="admitted"} 2`, `gatehouse_decisions_total{outcome="public"} 1`,
		`gatehouse_decisions_total{outcome="challenged"} 3`, `gatehouse_decisions_total{outcome="forbidden"} 0`,
		`gatehouse_logins_total{outcome="accepted",reason=""} 1`, `gatehouse_logins_total{outcome="unavailable",reason=""} 1`,
		`gatehouse_logins_total{outcome="refused",reason="invalid_password"} 1`, `gatehouse_logins_total{outcome="refused",reason="account_locked"} 1`,
		`gatehouse_lockouts_total 1`, `gatehouse_backend_calls_total{backend="ldap",call="find",outcome="unavailable"} 1`,
		`gatehouse_backend_duration_seconds_count{backend="ldap",call="backend"} 2`, `gatehouse_up{kind="backend",name="ldap `+directory.URL+`"} 0`,
		`gatehouse_token_requests_total{grant_type="authorization_code",outcome="issued"} 1`,
		`gatehouse_token_requests_total{grant_type="authorization_code",outcome="invalid_grant"} 1`,
	)
	for _, name := range []string{"alice", "bob", "zoe"} {
		if strings.Contains(metrics, name) {
			t.Errorf("the metrics name %s:\n%s", name, metrics)
		}
	}

	// Caddy comes with no handler, but logs each event when it is debugging.
	for _, event := range [][]string{
		{`"name":"gatehouse_login"`, `"user":"alice"`, `"address":"127.0.0.1"`},
		{`"name":"gatehouse_login_failed"`, `"user":"bob"`, `"reason":"invalid_password"`},
		{`"name":"gatehouse_lockout"`, `"user":"bob"`},
		{`"name":"gatehouse_login_failed"`, `"user":"unknown:`, `"reason":"unavailable"`},
	} {
		eventually(t, "the event "+event[0], func() bool { return len(s.logged(append(event, `"origin":"gatehouse"`)...)) == 1 })
	}

	// It is ready with no login and no directory, until Caddy begins to shut down.
	s.keepsOut(func() { s.browser().Fetch(s.fill(wiki+"/ready")).Expect(http.StatusOK, "ready") })
	must(t, s.Process().Signal(syscall.SIGTERM))
	s.awaitStatus(s.browser(), wiki+"/ready", http.StatusServiceUnavailable)
	<-s.Exited()
}

// files returns the content of all that Gatehouse keeps in Caddy's data directory.
func (s *server) files() map[string]string {
	files := map[string]string{}
	must(s.t, filepath.WalkDir(s.Path("home/data/caddy/gatehouse"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[entry.Name()] = s.read(strings.TrimPrefix(path, s.Dir))
		}
		return err
	}))
	return files
}

func TestAStartThatIsRefusedChangesNothing(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	s.stop()
	alter := func(statement string) {
		db, err := sql.Open("sqlite", s.Path(storeFile))
		must(t, err)
		defer db.Close()
		_, err = db.ExecContext(t.Context(), statement)
		must(t, err)
	}
	refused := func(options, message string) {
		t.Helper()
		before := s.files()
		s.configure(caddyfile("backend local\n"+options, protectedWiki))
		s.run("", "run", "--config", "Caddyfile").expect(1, message)
		if !maps.Equal(before, s.files()) {
			t.Errorf("the start that ended with %q changed the files", message)
		}
	}
	// The store now looks older than this release, so a start would try to migrate it.
	alter(`DELETE FROM goose_db_version WHERE version_id > 3`)
	refused("secret_key "+strings.Repeat("k", 32), "is not the one that this store was made with")
	refused(lines("secret_key "+strings.Repeat("k", 32)+" | previous_secret_key "+strings.Repeat("p", 32)), "is not the one")
	must(t, os.Remove(s.Path("home/data/caddy/gatehouse/secret_key")))
	refused("", "needs the secret key that it was made with")

	alter(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, TRUE); DELETE FROM settings`)
	refused("", "the store has format 9999")
	s.write(storeFile, strings.Repeat("some other program's file\n", 100))
	refused("", "not a database")
}
