package e2e

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func (s *server) operate(input string, args ...string) outcome {
	s.t.Helper()
	return s.run(input, append([]string{"auth", "--address", "$ADMIN"}, args...)...)
}

func TestCheckExplainsALoginAndOpensNothing(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	directory.Set(t, directory.UserDN("bob"), "mobile", "+1 202 555 0143")
	placements := []struct{ host, directives, verdict string }{
		{"plain", `protect RULE`, "admitted"},
		{"closed", `protect ENGINEERS`, "no allow rule"},
		{"nested", `protect | handle { | route { | protect ENGINEERS | } | }`, "no allow rule"},
		{"matched", `@front path / | protect @front ENGINEERS`, "no allow rule"},
		{"elsewhere", `protect | protect /admin/* ENGINEERS`, "admitted"},
		{"diverted", `handle / { | protect | } | handle { | protect ENGINEERS | }`, "admitted"},
		{"public", `protect { | allow role engineers | public / | }`, "admitted"},
		{"denied", `protect { | deny user bob | }`, "a deny rule"},
	}
	var sites string
	for _, p := range placements {
		sites += lines("http://" + p.host + ".localhost:$PORT { | " + strings.ReplaceAll(p.directives, "ENGINEERS", "{ | allow role engineers | }") + " | reverse_proxy $APP | } | ")
	}
	s := install(t)
	s.write("hooks.star", "def after_backend(attempt, user):\n    user.attributes['api_key'] = ['"+backendSecret+"']")
	s.configure(caddyfile(ldapBackend(directory.Directory)+"hooks script hooks.star", sites))
	s.start()

	report := s.operate(password+"\n", "check", "Bob").expect(0, strings.TrimPrefix(directory.URL, "ldaps://"),
		directory.UserDN("bob"), directory.GroupDN("staff"), "api_key", "a session would begin").output
	patterns := []string{`4 find +ldap +\S+s +ok`, `4 backend +ldap +\S+s +ok`, `6 after_backend +script_hooks +\S+s +ok`, `Roles +staff\n`}
	for _, p := range placements {
		patterns = append(patterns, `//`+p.host+`\.localhost:\d+ .*`+p.verdict)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(report) {
			t.Errorf("the report lacks %s", pattern)
		}
	}
	report += s.operate(password, "check", "bob", "--json").expect(0, `"accepted"`).output
	report += s.operate("a wrong guess", "check", "bob").expect(1, "refused", "invalid_password").output
	for _, secret := range []string{password, backendSecret, "a wrong guess", "555 0143", "2025550143"} {
		if strings.Contains(report, secret) {
			t.Errorf("a report holds %q", secret)
		}
	}
	s.operate(password, "check", "disabled").expect(1, "account_disabled")
	s.operate(password, "check", "mustchange").expect(0, "change the password")
	if listed := s.users("", "list").expect(0).output; strings.Contains(listed, "bob") || len(s.logged(`"msg":"login"`)) != 0 {
		t.Errorf("a check left an account or a login:\n%s", listed)
	}

	// What the report says of each front page is what a login then finds.
	for _, p := range placements {
		address := s.fill("http://" + p.host + ".localhost:$PORT")
		page := s.browser().Post(address+"/.gatehouse/login?next=/", "username", "bob", "password", password)
		if (page.Status == http.StatusOK) != (p.verdict == "admitted") {
			t.Errorf("%s answers %d, and the report says %q", p.host, page.Status, p.verdict)
		}
	}
	directory.Stop()
	s.operate(password, "check", "bob").expect(1, "unavailable")
}

func TestTheCommandLineDisablesLoginsForAllButAdministrators(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	s.addUser("alice")
	s.users(password, "add", "root", "--admin").expect(0)
	before := s.logIn(wiki, "alice")
	s.operate("", "logins", "disable").expect(0, "Logins are disabled")
	s.restart()
	s.keepsOut(func() { s.browser().Open(s.fill(wiki)).LogIn("alice", password).Expect(http.StatusUnauthorized) })
	s.operate(password, "check", "alice").expect(1, "logins_disabled")
	s.logIn(wiki, "root")
	before.Fetch(s.fill(wiki)).Expect(http.StatusOK)
	s.operate("", "logins", "enable").expect(0, "Logins are enabled")
	s.logIn(wiki, "alice")

	must(t, s.reload(caddyfile("backend local\ndisable_logins", protectedWiki)))
	s.operate("", "logins", "enable").expect(1, "Remove `disable_logins`")
}

func TestTheCommandLineIssuesLinksAndApprovesPhones(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	s := start(t, caddyfile(ldapBackend(directory.Directory)+lines("second_factor totp sms { | enrolment link | } | sms log"), protectedWiki))
	logIn := func(address, user string) *visitor.Page {
		return s.browser().Open(s.fill(address)).LogIn(user, password)
	}

	logIn(wiki, "alice").Expect(http.StatusUnauthorized, "need a link")
	link := strings.TrimSpace(s.users("", "enrolment-link", "Alice").expect(0, s.fill(wiki)).output)
	logIn(link, "zoe").Expect(http.StatusUnauthorized, "need a link")
	_, page := s.enrol(logIn(link, "alice"))
	page.Expect(http.StatusOK, seenAs("alice"))
	s.users("", "reset-factors", "alice").expect(0)
	logIn(link, "alice").Expect(http.StatusUnauthorized, "need a link")

	setNumber := func(number string) { directory.Set(t, directory.UserDN("bob"), "mobile", number) }
	setNumber("ask reception")
	logIn(wiki, "bob").Expect(http.StatusUnauthorized)
	s.users("", "approve-phone", "bob").expect(1, "the number in mobile cannot be used")
	for _, ending := range []string{"43", "88"} {
		setNumber("+1 202 555 01" + ending)
		logIn(wiki, "bob").Expect(http.StatusUnauthorized, "help desk")
		s.users("", "approve-phone", "bob").expect(0, "Approved", ending)
		page := logIn(wiki, "bob").Expect(http.StatusOK, "We texted a code", ending)
		texts := s.logged("@wiki.localhost #")
		page.Submit("code", textedCode(t, texts[len(texts)-1])).Expect(http.StatusOK, seenAs("bob"))
	}
	s.users("", "approve-phone", "bob").expect(1, "No new number")
}
