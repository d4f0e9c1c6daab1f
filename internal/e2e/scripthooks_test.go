package e2e

import (
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// exampleHooks returns the option that loads a file from the examples.
func exampleHooks(t *testing.T, name string) string {
	path, err := filepath.Abs(filepath.Join(repository, "examples", "scripts", name))
	must(t, err)
	return fmt.Sprintf("hooks script %q", path)
}

func TestAFaultyScriptHookLetsNobodyIn(t *testing.T) {
	t.Parallel()
	// One hook before the password is checked, and one after the session is sealed.
	for _, signature := range []string{"before_backend(attempt)", "after_identity(attempt, principal)"} {
		t.Run(signature, func(t *testing.T) {
			t.Parallel()
			s := startFaulty(t, "hooks", "def "+signature+":"+strings.Replace(faults, "attempt.password", `"no number here"`, 1), "backend local")
			s.addUser("alice")
			for name := range faultDetails {
				s.addUser(name)
			}
			s.failsClosedOnEveryFault()
		})
	}
}

func TestTheAdministratorExampleWorksWhileTheDirectoryIsDown(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	s := start(t, caddyfile(ldapBackend(directory.Directory)+"backend local\n"+exampleHooks(t, "administrator.star"), protectedWiki))
	s.addUser("admin")
	s.addUser("stray")
	s.logIn(wiki, "alice")
	s.keepsOut(func() {
		s.browser().Open(s.fill(wiki)).LogIn("stray", password)
		s.browser().Open(s.fill(wiki)).LogIn("admin", "wrong")
	})
	directory.Stop()
	s.logIn(wiki, "admin")
	s.browser().Open(s.fill(wiki)).LogIn("alice", password).Expect(http.StatusServiceUnavailable)
}

func TestTheLimitExampleShowsItsMessage(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.write("watch.star", "def after_properties(attempt, user):\n    if attempt.recheck:\n        log.info('checked again')")
	s.configure(caddyfile("backend local\nsession {\nrecheck 1s\n}\n"+exampleHooks(t, "logins-per-hour.star")+
		"\nhooks script watch.star {\nname watch\n}", protectedWiki))
	s.start()
	s.addUser("alice")
	first := s.logIn(wiki, "alice")
	eventually(t, "the session is checked again", func() bool {
		first.Open(s.fill(wiki)).Expect(http.StatusOK, seenAs("alice"))
		return len(s.logged("checked again")) > 0
	})
	for range 4 {
		s.logIn(wiki, "alice")
	}
	s.keepsOut(func() {
		page := s.browser().Open(s.fill(wiki)).LogIn("alice", password)
		if !strings.Contains(page.Body, "You have logged in 5 times in the past hour.") {
			t.Errorf("the sixth login got status %d:\n%s", page.Status, page.Body)
		}
	})
	if len(s.logged("login_refused", "access_denied", "more than 5 logins")) != 1 {
		t.Error("the refusal was not audited once")
	}
	first.Open(s.fill(wiki)).Expect(http.StatusOK, seenAs("alice"))
}

func TestTheKioskExampleLogsInByCertificateAlone(t *testing.T) {
	t.Parallel()
	ours, theirs := testenv.NewAuthority(t), testenv.NewAuthority(t)
	s := install(t)
	s.write("ours.pem", string(ours.PEM()))
	s.write("theirs.pem", string(theirs.PEM()))
	certificate, key := ours.Issue(t, "*.example.org")
	s.write("site.pem", string(certificate))
	s.write("site.key", string(key))
	site := func(name, clientAuth string) string {
		return "https://" + name + ".example.org:$PORT {\ntls site.pem site.key {\nclient_auth {\n" + clientAuth + "\n}\n}\nprotect\nreverse_proxy $APP\n}\n"
	}
	s.configure(caddyfile(
		fmt.Sprintf("backend local\n%s {\nname kiosks\nsecret kiosk_ca %x\n}", exampleHooks(t, "kiosk.star"), sha256.Sum256(ours.Certificate.Raw)),
		site("kiosk", "mode verify_if_given\ntrust_pool file ours.pem")+site("partner", "mode verify_if_given\ntrust_pool file theirs.pem")+site("lax", "mode request"),
	))
	s.start()
	s.addUser("alice")
	open := func(site string, issuer *testenv.Authority, name string) *visitor.Page {
		transport := s.transport()
		transport.TLSClientConfig = ours.ClientConfig()
		if issuer != nil {
			pair, err := tls.X509KeyPair(issuer.Issue(t, name))
			must(t, err)
			transport.TLSClientConfig.Certificates = []tls.Certificate{pair}
		}
		return visitor.New(t, transport).Open(s.fill("https://" + site + ".example.org:$PORT/"))
	}

	request := s.reaches(func() { open("kiosk", ours, "lobby-kiosk").Expect(http.StatusOK, seenAs("lobby-kiosk")) })
	if roles := request.Header.Get("Remote-Groups"); roles != "kiosk" {
		t.Errorf("the kiosk has the roles %q", roles)
	}
	open("kiosk", nil, "").LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
	s.keepsOut(func() {
		open("kiosk", ours, "printer")
		open("partner", theirs, "lobby-kiosk").Expect(http.StatusOK, `name="password"`)
		open("lax", ours, "lobby-kiosk").Expect(http.StatusOK, `name="password"`)
		open("kiosk", nil, "").LogIn("lobby-kiosk", "")
		for range 5 {
			open("kiosk", nil, "").LogIn("lobby-kiosk", password)
		}
	})
	open("kiosk", ours, "lobby-kiosk").Expect(http.StatusOK, seenAs("lobby-kiosk"))
	if len(s.logged("login_refused", "no kiosk is named printer")) == 0 || len(s.logged("login_refused", "only by certificate")) == 0 {
		t.Error("the refusals were not audited")
	}
}
