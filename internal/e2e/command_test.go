package e2e

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// outcome is how a command ended.
type outcome struct {
	t      *testing.T
	status int
	output string
}

// run runs the binary in the server's directory, with input on standard input.
func (s *server) run(input string, args ...string) outcome {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	cmd := s.command(ctx, args...)
	cmd.Stdin = strings.NewReader(input)
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil || ctx.Err() != nil || hasRace(string(output)) {
		s.t.Fatalf("%q: %v\n%s", args, err, output)
	}
	return outcome{s.t, cmd.ProcessState.ExitCode(), string(output)}
}

// expect stops the test unless the command had that status and printed each text.
func (o outcome) expect(status int, texts ...string) outcome {
	o.t.Helper()
	if o.status != status || !containsAll(o.output, texts) {
		o.t.Fatalf("got exit status %d, want %d with %q:\n%s", o.status, status, texts, o.output)
	}
	return o
}

// users runs a users command against the server.
func (s *server) users(input string, args ...string) outcome {
	s.t.Helper()
	return s.run(input, append([]string{"auth", "users", "--address", "$ADMIN"}, args...)...)
}

func TestTheCommandLineManagesAUserFromAddToDelete(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	address := s.fill(wiki)
	s.users(password+"\r\n", "add", "Alice", "--name", "Alice Ünal", "--email", "alice@example.test", "--role", "staff,ops").expect(0, "Added Alice.")
	browser := s.logIn(wiki, "alice")
	s.run("", "auth", "users", "list", "--config", "Caddyfile").expect(0, "alice", "enabled", "Alice Ünal", "alice@example.test", "staff")

	s.users("", "disable", "ALICE").expect(0, "Disabled")
	browser.Fetch(address).Expect(http.StatusUnauthorized)
	s.browser().Open(address).LogIn("alice", password).Expect(http.StatusUnauthorized)
	var listed []admin.User
	must(t, json.Unmarshal([]byte(s.users("", "list", "--json").expect(0).output), &listed))
	if len(listed) != 1 || !listed[0].Disabled {
		t.Errorf("got %+v, want one disabled user", listed)
	}

	s.users("", "enable", "alice").expect(0, "Enabled")
	browser.Fetch(address).Expect(http.StatusUnauthorized)
	browser = s.logIn(wiki, "alice")

	const spaced = " another pass phrase "
	s.users(spaced+"\n", "passwd", "alice").expect(0, "Changed the password")
	browser.Open(address).LogIn("alice", password).Expect(http.StatusUnauthorized).LogIn("alice", spaced).Expect(http.StatusOK, seenAs("alice"))

	s.users("", "delete", "alice").expect(0, "Deleted")
	browser.Open(address).LogIn("alice", spaced).Expect(http.StatusUnauthorized)
}

func TestTheCommandLineResetsFactorsAndUnlocks(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local\nsecond_factor totp\nthrottle {\naccount_failures 1\n}", protectedWiki))
	s.addUser("alice")
	open := func() *visitor.Page { return s.browser().Open(s.fill(wiki)) }
	open().LogIn("alice", "a wrong guess").LogIn("alice", password).Expect(http.StatusUnauthorized)
	s.users("", "unlock", "alice").expect(0, "Unlocked")
	s.enrol(open().LogIn("alice", password))

	open().LogIn("alice", password).Expect(http.StatusOK, "Enter your code")
	s.users("", "reset-factors", "alice").expect(0, "Removed the second factors")
	open().LogIn("alice", password).Expect(http.StatusOK, "Set up your authenticator")
}

func TestACommandThatFailsSaysWhyAndExitsWithOne(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	s.addUser("alice")
	s.users(password, "add", "ALICE").expect(1, "is taken")
	s.users("short\n", "add", "bob").expect(1, "8 characters")
	s.users("", "add", "bob").expect(1, "8 characters")
	s.users("caf\xe9 au lait\n", "add", "bob").expect(1, "not UTF-8")
	s.users(password+"\nsecond line\n", "add", "bob").expect(1, "one line")
	s.users("", "disable", "bob").expect(1, `"bob"`)
	s.users("", "disable").expect(1, "accepts 1 arg")
	s.users("", "remove", "alice").expect(1, "unknown command")
	s.run("", "auth", "user", "list").expect(1, "unknown command")
	s.run("", "auth", "users", "list").expect(1, "Is the server running", "--address or --config")

	must(t, s.reload(`{"admin": {"listen": "$ADMIN"}}`))
	s.users("", "list").expect(1, "not configured")
}

func TestTheCommandLineEditsAClientAndEndsOneSession(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local\n"+issuerOptions, loginBlock+protectedWiki))
	s.auth("issuer").expect(0, "endpoints.token_endpoint:", s.fill(loginSite+"/oauth2/token"), "lifetimes.access_token:", " 1h\n")
	id, _ := s.auth("clients", "add", "App", "--public", "--redirect-uri", "https://app.example/back", "--role", "staff").credentials()
	s.auth("clients", "edit", id, "name=x").expect(1, `no setting "name"`, "client_name")
	s.auth("clients", "edit", id, "skip_consent=perhaps").expect(1, "true or false")
	s.auth("clients", "edit", "notes", "skip_consent=true").expect(1, "defined in the configuration")
	_, secret := s.auth("clients", "edit", id, "type=confidential", "roles=", "grant_types=authorization_code", "grant_types=client_credentials", "lifetimes.access_token=5m").credentials()
	s.browser().Post(s.fill(loginSite+"/oauth2/token"), "grant_type", "client_credentials", "client_id", id, "client_secret", secret).Expect(200, `"expires_in":300`)
	if shown := s.auth("clients", "show", id).expect(0, "https://app.example/back").output; strings.Contains(shown, "staff") {
		t.Errorf("the role is still there:\n%s", shown)
	}

	s.addUser("alice")
	older, newer := s.logIn(wiki, "alice"), s.logIn(wiki, "alice")
	var listed []admin.Session
	must(t, json.Unmarshal([]byte(s.auth("sessions", "list", "--user", "alice", "--json").expect(0).output), &listed))
	s.auth("sessions", "end", listed[0].ID).expect(0, "Ended")
	newer.Fetch(s.fill(wiki)).Expect(http.StatusUnauthorized)
	older.Fetch(s.fill(wiki)).Expect(http.StatusOK)
}
