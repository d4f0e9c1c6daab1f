package e2e

import (
	"context"
	"encoding/base64"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func basicAuth(username, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(username+":"+password))
}

// call makes a request as a program would.
func (s *server) call(address, authorization string) *visitor.Page {
	s.t.Helper()
	return s.browser().Send(http.MethodGet, s.fill(address), nil, "Authorization", authorization)
}

// keepsSecret fails the test if the log, which must be verbose, holds any of the texts.
func (s *server) keepsSecret(secrets ...string) {
	s.t.Helper()
	if len(s.logged(`"level":"debug"`)) == 0 || len(s.logged("http.log.access")) == 0 {
		s.t.Fatal("the log is not verbose")
	}
	for _, secret := range secrets {
		if lines := s.logged(secret); len(lines) > 0 {
			s.t.Errorf("the log holds %q: %s", secret, lines[0])
		}
	}
}

// newAccessToken makes a personal access token for an application.
func (s *server) newAccessToken(browser *visitor.Browser, login, application string) string {
	s.t.Helper()
	form := browser.Open(s.fill(login + "/.gatehouse/account")).Follow("New access token")
	return form.Submit("name", "laptop", "days", "7", "application", s.fill(application)).Expect(200, "Copy your token").Texts("code")[0]
}

func (s *server) revokeAccessToken(browser *visitor.Browser, login string) {
	s.t.Helper()
	account := browser.Open(s.fill(login + "/.gatehouse/account"))
	_, rest, _ := strings.Cut(account.Body, `name="revoke_token" value="`)
	id, _, _ := strings.Cut(rest, `"`)
	account.Submit("revoke_token", id).Expect(200)
}

// clientToken returns a token that the client robot holds for itself.
func (s *server) clientToken(login, audience, scope string) string {
	s.t.Helper()
	config := clientcredentials.Config{
		ClientID: "robot", ClientSecret: clientSecret, TokenURL: s.fill(login + "/oauth2/token"),
		Scopes: []string{scope}, EndpointParams: visitor.Form("resource", s.fill(audience)),
	}
	token, err := config.Token(context.WithValue(s.t.Context(), oauth2.HTTPClient, &http.Client{Transport: s.transport()}))
	must(s.t, err)
	return token.AccessToken
}

const robotClient = "scope read\nscope write\nclient robot {\nsecret " + clientSecret + "\ngrant_types client_credentials\n}\n"

func TestGitClonesAndPushesWithAPersonalAccessToken(t *testing.T) {
	t.Parallel()
	const login, repositories, other = "https://login.localhost:$PORT", "https://git.localhost:$PORT", "https://other.localhost:$PORT"
	program, s := testenv.Need(t, "git")[0], install(t)
	git := func(args ...string) (string, error) {
		cmd := exec.CommandContext(t.Context(), program, "-c", "user.name=alice", "-c", "user.email=alice@example.test")
		for _, arg := range args {
			cmd.Args = append(cmd.Args, s.fill(arg))
		}
		cmd.Dir, cmd.Env = s.Dir, []string{
			"PATH=" + os.Getenv("PATH"), "HOME=" + s.Path("home"), "GIT_CONFIG_NOSYSTEM=1", "GIT_TERMINAL_PROMPT=0",
			"GIT_SSL_CAINFO=" + s.Path("home/data/caddy/pki/authorities/local/root.crt"),
		}
		output, err := cmd.CombinedOutput()
		return string(output), err
	}
	mustGit := func(args ...string) string {
		t.Helper()
		output, err := git(args...)
		if err != nil {
			t.Fatalf("git %q: %v\n%s", args, err, output)
		}
		return output
	}
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header["Authorization"] != nil {
			t.Error("the token reached the git server")
		}
		(&cgi.Handler{Path: program, Args: []string{"http-backend"}, Env: []string{
			"GIT_PROJECT_ROOT=" + s.Dir, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=" + r.Header.Get("Remote-User"),
		}}).ServeHTTP(w, r)
	}))
	t.Cleanup(backend.Close)
	s.configure(caddyfile("backend local\nsecond_factor totp\nurl "+login, lines(login+` { | log | gatehouse | } | `+
		repositories+`, `+other+` { | log | protect { | basic | } | reverse_proxy `+backend.URL+` | }`), "debug", "servers {\nprotocols h1 h2\n}"))
	s.start()
	s.addUser("alice")
	s.awaitCertificates("login.localhost", "git.localhost", "other.localhost")
	browser := s.browser()
	s.enrol(browser.Open(s.fill(login)).LogIn("alice", password))
	token := s.newAccessToken(browser, login, repositories)
	remote := func(origin, secret string) string {
		return strings.Replace(origin, "//", "//alice:"+strings.ReplaceAll(secret, " ", "%20")+"@", 1) + "/notes.git"
	}

	mustGit("init", "--bare", "--initial-branch=main", "notes.git")
	mustGit("clone", remote(repositories, token), "first")
	mustGit("-C", "first", "commit", "--allow-empty", "-m", "Begin the notes")
	mustGit("-C", "first", "push", "origin", "HEAD:main")
	mustGit("clone", remote(repositories, token), "second")
	if log := mustGit("-C", "second", "log", "--oneline"); !strings.Contains(log, "Begin the notes") {
		t.Errorf("the clone holds %q", log)
	}

	refused := func(address string) {
		t.Helper()
		if output, err := git("ls-remote", address); err == nil || !strings.Contains(output, "Authentication failed") {
			t.Errorf("git got %v: %s", err, output)
		}
	}
	refused(remote(repositories, password))
	refused(remote(other, token))
	s.revokeAccessToken(browser, login)
	refused(remote(repositories, token))
	for _, event := range []string{"access_token_created", "access token laptop", "needs a second factor", "is not for this application", "access_token_revoked"} {
		if len(s.logged(event, `"user":"alice"`)) == 0 {
			t.Errorf("the audit trail lacks %q", event)
		}
	}
	s.keepsSecret(token, password, basicAuth("alice", token)[6:], basicAuth("alice", password)[6:])
}

func TestEachApplicationGetsItsOwnHeadersAndTokens(t *testing.T) {
	t.Parallel()
	at := func(name string) string { return "http://" + name + ".localhost:$PORT" }
	presets := map[string]string{
		"grafana":      "X-Webauth-Email=alice@example.test X-Webauth-Name=Alice Example X-Webauth-User=alice",
		"gitea":        "X-Webauth-Email=alice@example.test X-Webauth-Fullname=Alice Example X-Webauth-User=alice",
		"jenkins":      "X-Forwarded-Groups=engineers|staff X-Forwarded-User=alice",
		"sonarqube":    "X-Forwarded-Email=alice@example.test X-Forwarded-Groups=engineers,staff X-Forwarded-Login=alice X-Forwarded-Name=Alice Example",
		"oauth2-proxy": "X-Forwarded-Email=alice@example.test X-Forwarded-Groups=engineers,staff X-Forwarded-Preferred-Username=alice X-Forwarded-User=alice",
	}
	site := func(name, options string) string {
		return lines(at(name) + ` { | log | protect { | public /open | ` + options + ` | } | reverse_proxy $APP | } | `)
	}
	sites := loginBlock + site("api", `allow client robot | bearer { | scopes read | }`) +
		site("passing", `allow scope read | bearer | pass_credentials`) +
		site("chat", `allow role engineers`) +
		site("old", `basic | identity none { | attribute surname X-Surname | roles X-Teams base64 | only_roles eng* | assertion | basic {env.SECRET} | }`)
	for name := range presets {
		sites += site(name, "identity "+name)
	}
	directory := testenv.StartOpenLDAP(t)
	s := install(t)
	s.Env = []string{"SECRET=" + oddSecret}
	s.configure(caddyfile(strings.Replace(ldapBackend(directory.Directory), "{", "{\nattribute surname sn", 1)+"session {\nrecheck 1s\n}\nurl "+loginSite+
		"\noauth {\n"+robotClient+"audiences "+at("api")+" "+at("passing")+"\n}", sites, "debug"))
	s.start()
	browser := s.browser()
	browser.Open(s.fill(loginSite)).LogIn("alice", password)

	for name, want := range presets {
		got := s.reaches(func() { browser.Open(s.fill(at(name))) })
		forger := s.browser()
		for pair := range strings.FieldsSeq(strings.ReplaceAll(want, "Alice Example", "Alice+Example")) {
			header, value, _ := strings.Cut(strings.ReplaceAll(pair, "+", " "), "=")
			if forger.Header.Set(header, "forged"); got.Header.Get(header) != value || identityIn(got) != "" {
				t.Errorf("%s got %q, want %s", name, got.Header, want)
			}
		}
		for header, values := range s.reaches(func() { forger.Fetch(s.fill(at(name) + "/open")) }).Header {
			if values[0] == "forged" {
				t.Errorf("%s got a visitor's own %s", name, header)
			}
		}
	}

	old := s.reaches(func() { s.call(at("old"), basicAuth("alice", password)) })
	user, derived, _ := old.BasicAuth()
	if user != "alice" || len(derived) != 64 || old.Header.Get("X-Teams") != "ZW5naW5lZXJz" || old.Header.Get("X-Surname") == "" {
		t.Errorf("the old application got %q", old.Header)
	}
	rp, assertion := s.relyingParty(), old.Header.Get("Remote-Assertion")
	_, err := rp.provider.Verifier(&oidc.Config{ClientID: s.fill(at("old"))}).Verify(rp.ctx, assertion)
	must(t, err)

	token := s.clientToken(loginSite, at("api"), "read")
	if r := s.reaches(func() { s.call(at("api"), "Bearer "+token) }); identityIn(r) != "Remote-Client=robot Remote-Scopes=read" || r.Header["Authorization"] != nil {
		t.Errorf("the API got %q", r.Header)
	}
	passed := "Bearer " + s.clientToken(loginSite, at("passing"), "read")
	if r := s.reaches(func() { s.call(at("passing"), passed) }); r.Header.Get("Authorization") != passed {
		t.Errorf("with pass_credentials the API got %q", r.Header)
	}
	s.keepsOut(func() {
		s.call(at("passing"), "Bearer "+token).Expect(401)
		s.call(at("api"), "Bearer "+s.clientToken(loginSite, at("api"), "write")).Expect(403)
		s.call(at("api"), "Bearer "+assertion).Expect(401)
		s.call(at("old"), basicAuth("alice", derived)).Expect(401)
		browser.Open(s.fill(at("api"))).Expect(403)
	})
	chat := s.fill(at("chat"))
	browser.Open(chat).Expect(200)
	socket := s.openSocket(chat+"/", cookiesOf(browser, chat))
	directory.RemoveFromGroup(t, "alice", "engineers")
	expectEnd(t, "the socket of a user who lost the role", socket)
	s.keepsSecret(token, passed[7:], password, derived, oddSecret, basicAuth("alice", password)[6:], basicAuth("alice", derived)[6:])

	for options, advice := range map[string]string{
		`allow client robot`: "add bearer", `pass_credentials`: "nothing to pass", `bearer partner`: "no provider is named",
		`basic | pass_credentials | identity { | assertion Authorization | }`: "remove one of the two",
		`identity { | only_roles {env.UNSET} | }`:                             "UNSET is empty",
	} {
		wantError(t, s.reload(caddyfile("backend local\nurl "+loginSite, loginBlock+site("api", options))), advice)
	}
}
