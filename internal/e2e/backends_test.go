package e2e

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/crypto/bcrypt"
	_ "modernc.org/sqlite" // for the table that a backend reads

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const (
	backendSecret = "marker-0123456789abcdef0123456789"
	backendKey    = "key main " + backendSecret
)

func bcryptHash(t *testing.T) string {
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	must(t, err)
	return string(hash)
}

// sqlBackend returns the option for a new table with one user.
func sqlBackend(t *testing.T, kind, driver, source, user string) string {
	db, err := sql.Open(driver, source)
	must(t, err)
	defer db.Close()
	_, err = db.Exec(`CREATE TABLE users (name TEXT, hash TEXT, role TEXT)`)
	must(t, err)
	_, err = db.Exec(`INSERT INTO users VALUES ($1, $2, 'staff')`, user, bcryptHash(t))
	must(t, err)
	return fmt.Sprintf(`backend sql %s %q {
		name %[1]s
		login_query <<SQL
			SELECT name AS username, hash AS password_hash
			FROM users WHERE name = @username
			SQL
		roles_query "SELECT role FROM users WHERE name = @username"
	}
	`, kind, source)
}

// signing answers as a backend that has the secret does.
func signing(secret, reply string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		request, _ := io.ReadAll(r.Body)
		mac := hmac.New(sha256.New, []byte(secret))
		fmt.Fprintf(mac, "gatehouse-reply-v1\n%s\n%s", request, reply)
		w.Header().Set("Gatehouse-Proof", hex.EncodeToString(mac.Sum(nil)))
		fmt.Fprint(w, reply)
	}
}

func serveBackend(t *testing.T, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func (s *server) wantNoSecretLogged() {
	s.t.Helper()
	for _, secret := range []string{password, backendSecret} {
		if lines := s.logged(secret); len(lines) > 0 {
			s.t.Errorf("the log holds a secret: %s", lines)
		}
	}
}

// Each user is known to one backend, so a login also passes through those before it.
func TestEachKindOfBackendLogsItsUserIn(t *testing.T) {
	t.Parallel()
	python, shell, host := testenv.StartPythonBackend(t, repository, backendSecret), testenv.NewShellBackend(t, repository, backendSecret), testenv.NewHost(t)
	python.AddUser(t, "of-http", password, "staff")
	shell.AddUser(t, "of-command", password, "staff")
	host.AddUser(t, "of-os", 1500, password, "staff")
	var hostEnv string
	for _, pair := range host.Env {
		hostEnv += "env " + strings.Replace(pair, "=", " ", 1) + "\n"
	}
	s := install(t)
	s.Env = []string{"PATH=" + os.Getenv("PATH")}
	s.configure(caddyfile(
		sqlBackend(t, "sqlite", "sqlite", filepath.Join(t.TempDir(), "shop.db"), "of-sqlite")+
			sqlBackend(t, "postgres", "pgx", testenv.StartPostgres(t).URL, "of-postgres")+
			fmt.Sprintf(lines("backend os { | pamtester %s | %s timeout 30s | } | backend http %s { | %s | } | backend command %q %s %s { | key main {file.%[6]s} | }"),
				host.Pamtester, hostEnv, python.URL, backendKey, shell.Program, shell.KeyFile, shell.UsersFile),
		inWiki(`protect RULE | reverse_proxy $APP`), "debug"))
	s.start()

	for _, backend := range []string{"sqlite", "postgres", "os", "http", "command"} {
		user := "of-" + backend
		s.keepsOut(func() { s.browser().Open(s.fill(wiki)).LogIn(user, "not the password").Expect(http.StatusUnauthorized) })
		s.logIn(wiki, user)
		if len(s.logged(`"user":"`+user+`"`, `"backend":"`+backend+`"`)) == 0 {
			t.Errorf("the log does not credit %s with %s", backend, user)
		}
	}
	s.wantNoSecretLogged()
}

func TestAMisbehavingBackendLetsNobodyIn(t *testing.T) {
	t.Parallel()
	const yes = `{"result":"accept"}`
	var current atomic.Pointer[http.HandlerFunc]
	address := serveBackend(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { (*current.Load())(w, r) }))
	prelude := `read -r _; read -r request
		say() { printf 'gatehouse-reply-v1\n%s\n%s' "$request" "$2" | openssl dgst -sha256 -hmac "$1" -r | cut -c 1-64; echo "$2"; }
		key=` + backendSecret + "; yes='" + yes + "'\n"
	hang := func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	}
	cases := []struct {
		name    string
		handler http.HandlerFunc
		script  string
		audited string
	}{
		{"errs", signing(backendSecret, `{"result":"unavailable","detail":"disk full"}`), `echo disk full >&2; exit 1`, "disk full"},
		{"crashes", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, `kill -9 $$`, "the backend failed"},
		{"garbage", signing(backendSecret, "<html>"), `say $key '<html>'`, "cannot be read"},
		{"forges", signing("another secret", yes), `say other "$yes"`, "bad proof"},
		{"floods", signing(backendSecret, yes+strings.Repeat(" ", 2<<20)), `say $key "$yes"; yes ''`, "1048576 bytes"},
		{"hangs", hang, `sleep 60`, "no answer came in time"},
	}
	testenv.Need(t, "sh", "openssl")
	for kind, backend := range map[string]string{
		"http":     "backend http " + address + " { | " + backendKey,
		"registry": "backend registry " + address + " { | member branch | key " + backendSecret,
		"command":  "backend command /bin/sh $DIR/backend.sh { | " + backendKey,
	} {
		t.Run(kind, func(t *testing.T) {
			// The local table comes next, and would refuse with 401 if it were asked.
			config := func(timeout string) string {
				return caddyfile(lines(backend+" | timeout "+timeout+" | } | backend local"), protectedWiki, "debug")
			}
			s := start(t, config("30s"))
			behave := func(handler http.HandlerFunc, script string) {
				current.Store(&handler)
				s.write("backend.sh", prelude+script)
			}
			behave(signing(backendSecret, yes), `say $key "$yes"`)
			s.logIn(wiki, "alice")

			for _, c := range cases {
				if c.name == "hangs" {
					must(t, s.reload(config("200ms")))
				}
				behave(c.handler, c.script)
				s.keepsOut(func() {
					browser := s.browser()
					browser.Open(s.fill(wiki)).LogIn(c.name, password).Expect(http.StatusServiceUnavailable)
					browser.Fetch(s.fill(wiki)).Expect(http.StatusUnauthorized)
				})
				if len(s.logged("login_unavailable", `"backend":"`+kind+`"`, c.audited)) == 0 {
					t.Errorf("a backend that %s left no audit entry with %q", c.name, c.audited)
				}
			}
			s.wantNoSecretLogged()
		})
	}
}

func TestAnHTTPBackendMayDeferToTheLocalTableAndARegistryMayNot(t *testing.T) {
	t.Parallel()
	asked := make(chan string, 10)
	address := serveBackend(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		asked <- r.URL.Path + " " + string(body)
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		signing(backendSecret, `{"result":"use_local"}`)(w, r)
	}))
	s := start(t, caddyfile(lines("backend registry "+address+"/ { | member branch | key "+backendSecret+" | domain CORP | } | backend local"), protectedWiki))
	s.addUser("alice")
	s.keepsOut(func() { s.browser().Open(s.fill(wiki)).LogIn("bob", password).Expect(http.StatusServiceUnavailable) })
	if request := <-asked; !containsAll(request, []string{"/.gatehouse/registry {", `"key":"branch"`, `"domain":"corp"`}) {
		t.Errorf("the registry was asked %s", request)
	}

	must(t, s.reload(caddyfile(lines("backend http "+address+" { | "+backendKey+" | } | backend local"), protectedWiki)))
	s.keepsOut(func() { s.browser().Open(s.fill(wiki)).LogIn("bob", password).Expect(http.StatusUnauthorized) })
	s.logIn(wiki, "alice")
}

func TestAnHTTPBackendIsReachedThroughTheEnvironmentsProxy(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.Env = []string{"HTTP_PROXY=" + serveBackend(t, signing(backendSecret, `{"result":"accept"}`))}
	s.configure(caddyfile(lines("backend http http://users.invalid { | insecure_plaintext | "+backendKey+" | }"), protectedWiki))
	s.start()
	s.logIn(wiki, "alice")
}

func TestAScriptUsesTheEnvironmentsProxyAndAForcedReloadReadsItAgain(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.Env = []string{"HTTP_PROXY=" + serveBackend(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))}
	s.write("users.star", "def authenticate(attempt):\n    return reject('other')")
	s.configure(caddyfile(lines("backend script users.star { | allow_hosts http://users.invalid | insecure_allow_http | }"), protectedWiki))
	s.start()
	adapted, err := s.command(t.Context(), "adapt", "--config", "Caddyfile").Output()
	must(t, err)
	s.write("caddy.json", string(adapted))
	s.write("users.star", "def authenticate(attempt):\n    return accept(id = http.get('http://users.invalid').status)")
	s.run("", "reload", "--config", "caddy.json", "--force").expect(0)
	s.awaitOneListener()
	s.logIn(wiki, "alice")
}

func TestABackendWhoseKeyIsUnsetDoesNotLoad(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	for _, backend := range []string{"http http://127.0.0.1:$PORT2", "command /bin/sh"} {
		err := s.reload(caddyfile(lines("backend "+backend+" { | key main {env.UNSET_KEY} | }"), protectedWiki))
		wantError(t, err, "no usable key", "UNSET_KEY")
	}
}

// The commands are those of docs/writing-backends.md, with the workspace kept elsewhere.
func TestTheGoExampleBuildsAsItsOwnModule(t *testing.T) {
	t.Parallel()
	root, err := filepath.Abs(repository)
	must(t, err)
	s, example := install(t), filepath.Join(root, "examples/go-backend")
	run := func(cmd *exec.Cmd) string {
		t.Helper()
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, output)
		}
		return string(output)
	}
	for _, args := range [][]string{
		{"work", "init", root, example},
		{"test", "-vet=off", "./..."},
		{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", s.Path("custom"), "./cmd/gatehouse"},
	} {
		cmd := exec.Command("go", args...)
		cmd.Dir, cmd.Env = example, append(os.Environ(), "GOWORK="+s.Path("go.work"), "GOFLAGS=")
		run(cmd)
	}
	s.configure(caddyfile("backend htpasswd $DIR/htpasswd", protectedWiki))
	validate := s.command(context.Background(), "validate", "--config", "Caddyfile")
	validate.Path = s.Path("custom")
	if output := run(validate); !strings.Contains(output, "Valid configuration") {
		t.Error(output)
	}
}
