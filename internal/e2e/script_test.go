package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// faults is the body of a function that goes wrong in the way that the name asks for.
const faults = `
    if attempt.name == "errs":
        return int(attempt.password + secret("key"))
    while attempt.name == "loops":
        pass
    if attempt.name == "hangs":
        http.get(secret("silent"))
    if attempt.name == "garbage":
        return True
    if attempt.name == "huge":
        return ["x" * 1000000] * 1000
    if attempt.name == "greedy":
        return "x" * 1000000000
`

var faultDetails = map[string]string{
	"errs": "faulty.star:3:19: int", "loops": "more than 20000 steps", "hangs": "faulty.star:7",
	"garbage": "type bool", "huge": "larger than", "greedy": "more than 64 MiB",
}

// startFaulty runs a script as a backend or as hooks, with any other options.
func startFaulty(t *testing.T, option, source, others string) *server {
	silent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
	t.Cleanup(silent.Close)
	s := install(t)
	s.Env = []string{"SCRIPT_KEY=marked-key"}
	s.write("faulty.star", source)
	s.configure(caddyfile(fmt.Sprintf(`%s script faulty.star {
		allow_hosts %s
		secret silent %[2]s
		secret key {env.SCRIPT_KEY}
		max_steps 20000
		timeout 2s
	}
	%s`, option, silent.URL, others), protectedWiki, "debug"))
	s.start()
	return s
}

func (s *server) failsClosedOnEveryFault() {
	s.t.Helper()
	for name, detail := range faultDetails {
		s.keepsOut(func() {
			browser := s.browser()
			browser.Open(s.fill(wiki)).LogIn(name, password).Expect(http.StatusServiceUnavailable)
			browser.Fetch(s.fill(wiki)).Expect(http.StatusUnauthorized)
		})
		if len(s.logged(`"msg":"login_unavailable"`, detail)) != 1 {
			s.t.Errorf("want one audit entry for %s with %q", name, detail)
		}
	}
	if log := s.log(); strings.Contains(log, password) || strings.Contains(log, "marked-key") {
		s.t.Error("a secret is in the log")
	}
	s.logIn(wiki, "alice")
}

func TestAFaultyScriptBackendLetsNobodyIn(t *testing.T) {
	t.Parallel()
	startFaulty(t, "backend", "def authenticate(attempt):"+faults+"    return accept()", "").failsClosedOnEveryFault()
}

func TestAReloadReadsTheScriptAgain(t *testing.T) {
	t.Parallel()
	s := install(t)
	answer := func(verdict string) {
		s.write("conf/users.star", "\ufeffdef authenticate(attempt):\r\n    return "+verdict+"\r\n")
	}
	reload := func() (string, error) {
		defer s.awaitOneListener()
		output, err := s.command(t.Context(), "reload", "--config", "conf/Caddyfile").CombinedOutput()
		return string(output), err
	}
	const counting = `reject("access_denied", detail = "%s number %%d" %% store.increment("tries"))`
	tries := func(want string) {
		t.Helper()
		if s.browser().Open(s.fill(wiki)).LogIn("alice", password); len(s.logged(want)) != 1 {
			t.Fatalf("the log lacks %q", want)
		}
	}
	answer(fmt.Sprintf(counting, "Try"))
	s.write("conf/Caddyfile", caddyfile("backend script users.star\nthrottle {\naccount_failures 10\n}", protectedWiki))
	s.configure("import conf/Caddyfile")
	s.start()
	tries("Try number 1")
	s.restart()
	tries("Try number 2")

	// The Caddyfile stays as it is.
	for i, word := range []string{"Attempt", "Go"} {
		answer(fmt.Sprintf(counting, word))
		if output, err := reload(); err != nil {
			t.Fatal(output)
		}
		tries(fmt.Sprintf("%s number %d", word, i+3))
	}
	answer("acept()")
	if output, err := reload(); err == nil || !strings.Contains(output, "users.star:2:12: undefined: acept") {
		t.Fatalf("reloading a broken script: %v, %s", err, output)
	}
	tries("Go number 5")
}

func TestAScriptReachesAServerWithAPrivateAuthority(t *testing.T) {
	t.Parallel()
	authority := testenv.NewAuthority(t)
	certificate, err := tls.X509KeyPair(authority.Issue(t, "127.0.0.1"))
	must(t, err)
	service := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"roles": [%q]}`, r.FormValue("name")+"-role")
	}))
	service.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	service.StartTLS()
	t.Cleanup(service.Close)

	s := install(t)
	s.write("ca.pem", string(authority.PEM()))
	s.write("users.star", fmt.Sprintf(`def authenticate(attempt):
    return accept(roles = http.post(%q, form = {"name": attempt.name}).json()["roles"])`, service.URL))
	s.configure(caddyfile("backend script users.star {\nca_file ca.pem\nallow_hosts "+service.URL+"\n}", protectedWiki))
	s.start()
	if got := s.reaches(func() { s.logIn(wiki, "alice") }).Header.Get("Remote-Groups"); got != "alice-role" {
		t.Errorf("the application got the roles %q", got)
	}
}
