package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const (
	// password is that of every user, local or in a directory.
	password = testenv.Password

	// patience is generous because the race detector may share two cores.
	patience = 90 * time.Second
)

// caddyfile returns a whole configuration that stays on loopback, asks no public
// authority for certificates, and installs no root. Any further arguments are
// global options.
func caddyfile(gatehouse, sites string, global ...string) string {
	return fmt.Sprintf(`{
		admin $ADMIN
		default_bind 127.0.0.1
		local_certs
		skip_install_trust
		auto_https disable_redirects
		grace_period 1s
		%s
		gatehouse {
			%s
		}
	}
	%s
	`, strings.Join(global, "\n"), gatehouse, sites)
}

// ldapBackend returns the option that makes a directory the backend.
func ldapBackend(d *testenv.Directory) string {
	return fmt.Sprintf("backend ldap %s {\nbind_dn %q\nbind_password %q\nca_file %q\n}\n", d.URL, d.BindDN, d.Password, d.CAFile)
}

// server is one installation: its files, its ports, the application behind it,
// and the process while that runs.
type server struct {
	*testenv.Binary
	t     *testing.T
	app   *application
	names *strings.Replacer
}

// start runs a server until the test ends.
func start(t *testing.T, config string) *server {
	t.Helper()
	s := install(t)
	s.configure(config)
	s.start()
	return s
}

// install prepares a server and does not start it.
func install(t *testing.T) *server {
	t.Helper()
	s := &server{Binary: testenv.InstallBinary(t, program(t)), t: t, app: newApplication(t)}
	s.names = strings.NewReplacer(
		"$PORT2", unusedPort(t), "$PORT", unusedPort(t), "$APP", s.app.address,
		"$DIR", s.Dir, "$ADMIN", "unix/"+s.Path("admin.sock"),
	)
	t.Cleanup(func() {
		s.stop()
		if log := s.log(); hasRace(log) || strings.Contains(log, "panic") {
			t.Error("the server had a data race or a panic")
		}
	})
	return s
}

func unusedPort(t *testing.T) string { return strconv.Itoa(testenv.FreePort(t)) }

// in returns the server for use in a subtest, which must not start or stop it.
func (s *server) in(t *testing.T) *server {
	view := *s
	view.t = t
	return &view
}

// fill replaces $PORT and $PORT2 (two free ports), $APP (the application's
// address), $DIR (the server's directory) and $ADMIN (its admin address).
// Configurations, files, arguments and raw requests are filled without asking.
func (s *server) fill(text string) string { return s.names.Replace(text) }

func (s *server) write(name, content string) {
	s.t.Helper()
	must(s.t, os.MkdirAll(filepath.Dir(s.Path(name)), 0o700))
	must(s.t, os.WriteFile(s.Path(name), []byte(s.fill(content)), 0o600))
}

// configure writes the file that the next start reads.
func (s *server) configure(config string) { s.write("Caddyfile", config) }

func (s *server) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := s.Command(ctx)
	cmd.Env = append(cmd.Env, "GOGC=off") // a command ends before its garbage matters
	for _, arg := range args {
		cmd.Args = append(cmd.Args, s.fill(arg))
	}
	return cmd
}

func (s *server) start() {
	s.t.Helper()
	s.Start(s.t)
}

func (s *server) stop() { s.Stop(s.t) }

func (s *server) restart() {
	s.t.Helper()
	s.stop()
	s.start()
}

// reload hands the running server a Caddyfile, or JSON, and returns its refusal.
func (s *server) reload(config string) error {
	s.t.Helper()
	contentType := "text/caddyfile"
	if json.Valid([]byte(config)) {
		contentType = "application/json"
	}
	earlier := len(s.log())
	err := s.post("/load", contentType, s.fill(config))
	// Caddy replaces its admin endpoint too, and the old one drops requests as it stops.
	eventually(s.t, "the old admin endpoint stops", func() bool {
		log := s.log()[earlier:]
		return strings.Count(log, "stopped previous server") >= strings.Count(log, "admin endpoint started")
	})
	s.awaitOneListener()
	return err
}

// awaitOneListener waits until the configuration that lost a reload has let go
// of the ports. On Linux both hold them for a moment after Caddy has answered.
func (s *server) awaitOneListener() {
	s.t.Helper()
	for _, name := range []string{"$PORT", "$PORT2"} {
		port, err := strconv.Atoi(s.fill(name))
		must(s.t, err)
		listener := fmt.Sprintf("0100007F:%04X 00000000:0000 0A", port)
		eventually(s.t, "the old listener closes", func() bool { return strings.Count(listeningSockets(), listener) <= 1 })
	}
}

// listeningSockets returns their lines in /proc/net/tcp, or nothing on other systems.
// They come first there, and Linux takes long to list the many that follow.
func listeningSockets() string {
	table, err := os.Open("/proc/net/tcp")
	if err != nil {
		return ""
	}
	defer table.Close()
	var listening strings.Builder
	lines := bufio.NewScanner(table)
	lines.Scan() // the headings
	for lines.Scan() && strings.Contains(lines.Text(), " 0A ") {
		fmt.Fprintln(&listening, lines.Text())
	}
	return listening.String()
}

// addUser adds a local user with the usual password and no name or email.
func (s *server) addUser(name string, roles ...string) {
	s.t.Helper()
	body, err := json.Marshal(admin.NewUser{Username: name, Password: password, Roles: roles})
	must(s.t, err)
	must(s.t, s.post("/gatehouse/users/add", "application/json", string(body)))
}

func (s *server) post(path, contentType, body string) error {
	s.t.Helper()
	client := http.Client{Timeout: patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", s.Path("admin.sock"))
		},
	}}
	response, err := client.Post("http://127.0.0.1"+path, contentType, strings.NewReader(body))
	must(s.t, err)
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	must(s.t, err)
	// Caddy may have sent warnings, and with them status 200, before it fails.
	if response.StatusCode != http.StatusOK || strings.Contains(string(reply), `{"error":`) {
		return errors.New(string(reply))
	}
	return nil
}

func (s *server) log() string { return s.Log(s.t) }

// logged returns the lines of the log that hold every text.
func (s *server) logged(texts ...string) []string {
	var lines []string
	for line := range strings.Lines(s.log()) {
		if containsAll(line, texts) {
			lines = append(lines, line)
		}
	}
	return lines
}

func containsAll(text string, parts []string) bool {
	for _, part := range parts {
		if !strings.Contains(text, part) {
			return false
		}
	}
	return true
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for limit := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(limit) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError stops the test unless there is an error that holds each text.
func wantError(t *testing.T, err error, texts ...string) {
	t.Helper()
	if err == nil || !containsAll(err.Error(), texts) {
		t.Fatalf("got the error %v, want one with %q", err, texts)
	}
}
