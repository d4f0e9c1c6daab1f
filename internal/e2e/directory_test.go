package e2e

import (
	"encoding/json"
	"net"
	"net/http"
	"testing"

	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func (s *server) awaitStatus(browser *visitor.Browser, address string, status int) {
	s.t.Helper()
	eventually(s.t, address+" answers "+http.StatusText(status), func() bool { return browser.Fetch(s.fill(address)).Status == status })
}

func TestChangesInTheDirectoryReachLiveSessions(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	s := start(t, caddyfile(ldapBackend(directory.Directory)+"session {\nrecheck 1s\n}", inWiki(
		`protect | protect /team { | allow role engineers | } | reverse_proxy $APP`)))
	alice, bob, zoe := s.logIn(wiki+"/team", "alice"), s.logIn(wiki, "bob"), s.logIn(wiki, "zoe")

	directory.RemoveFromGroup(t, "alice", "engineers")
	directory.Disable(t, "bob")
	directory.Delete(t, "zoe")
	s.awaitStatus(alice, wiki+"/team", http.StatusForbidden)
	s.awaitStatus(bob, wiki, http.StatusUnauthorized)
	s.awaitStatus(zoe, wiki, http.StatusUnauthorized)
	if r := s.reaches(func() { alice.Fetch(s.fill(wiki)) }); r.Header["Remote-Groups"] != nil {
		t.Errorf("alice still has the roles %q", r.Header["Remote-Groups"])
	}
	s.browser().Open(s.fill(wiki)).LogIn("bob", password).Expect(http.StatusUnauthorized)
	if len(s.logged(`"user":"bob"`, "account_disabled")) == 0 {
		t.Error("the log lacks the real reason")
	}
}

func TestAnOutageLetsNobodyInAndSessionsLastOnlyTheirGrace(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	config := func(grace string) string {
		return caddyfile(ldapBackend(directory.Directory)+"session {\nrecheck 500ms\ngrace "+grace+"\n}", protectedWiki)
	}
	s := start(t, config("1h"))
	alice := s.logIn(wiki, "alice")
	directory.Stop()
	s.keepsOut(func() {
		s.browser().Open(s.fill(wiki)).LogIn("bob", password).Expect(http.StatusServiceUnavailable, "unavailable")
	})
	alice.Fetch(s.fill(wiki)).Expect(http.StatusOK)

	must(t, s.reload(config("1s")))
	s.awaitStatus(alice, wiki, http.StatusServiceUnavailable)
	s.keepsOut(func() { alice.Fetch(s.fill(wiki)) })

	directory.Restart(t)
	s.awaitStatus(alice, wiki, http.StatusOK)
}

func TestADirectoryThatNeverAnswersLetsNobodyIn(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer silent.Close()
	s := start(t, caddyfile(lines(`backend ldap ldap://`+silent.Addr().String()+` { | anonymous_search | timeout 200ms | }`), protectedWiki))
	s.keepsOut(func() {
		browser := s.browser()
		browser.Open(s.fill(wiki)).LogIn("alice", password).Expect(http.StatusServiceUnavailable, "unavailable")
		browser.Fetch(s.fill(wiki)).Expect(http.StatusUnauthorized)
	})
	if len(s.logged("login_unavailable")) != 1 || len(s.logged("stacktrace")) > 0 {
		t.Error("the outage is not in the log, or looks like a crash")
	}
}

func TestApplicationsAreToldTheMobileNumberAndNotTheLandline(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	directory.Set(t, directory.UserDN("alice"), "mobile", "020 7946 0123", "07400 123456")
	s := start(t, caddyfile(ldapBackend(directory.Directory)+lines("sms_policy { | region GB | } | url "+loginSite+
		" | oauth { | client app { | secret "+clientSecret+" | grant_types password | } | }"), loginBlock))
	form := visitor.Form("grant_type", "password", "username", "alice", "password", password, "scope", "openid phone")
	reply := s.browser().Send(http.MethodPost, s.fill(loginSite+"/oauth2/token"), form, "Authorization", basicAuth("app", clientSecret))
	var token oauth2.Token
	must(t, json.Unmarshal([]byte(reply.Body), &token))
	s.call(loginSite+"/oauth2/userinfo", "Bearer "+token.AccessToken).Expect(http.StatusOK, `"phone_number":"07400 123456"`)
}

func TestAChangeThatLeavesThePasswordMarkedSaysSo(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t) // where nobody may write shadowLastChange
	directory.AddValues(t, directory.UserDN("bob"), "objectClass", "shadowAccount")
	directory.Set(t, directory.UserDN("bob"), "shadowLastChange", "0")
	s := start(t, caddyfile(ldapBackend(directory.Directory), protectedWiki))
	const changed = "Another-passw0rd!"
	s.keepsOut(func() {
		s.browser().Open(s.fill(wiki)).LogIn("bob", password).Submit("new_password", changed, "confirm_password", changed).
			Expect(http.StatusUnauthorized, "still marked", "help desk")
	})
	if len(s.logged("login_refused", `"user":"bob"`, "still asks for a change")) != 1 || len(s.logged("shadowLastChange", "write that attribute")) != 1 {
		t.Error("the log lacks the cause or the fix")
	}
}
