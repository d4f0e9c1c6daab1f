package e2e

import (
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf16"
)

func TestAReloadLogsNobodyOutAndAFailedOneChangesNothing(t *testing.T) {
	t.Parallel()
	options := "backend local\nurl " + loginSite
	sites := loginBlock + inWiki(`protect { | allow role {file.$DIR/role} | } | reverse_proxy $APP`)
	s := install(t)
	s.write("role", "staff\n")
	s.configure(caddyfile(options, sites))
	s.start()
	s.addUser("alice", "staff")
	browser, halfway := s.logIn(wiki, "alice"), s.browser().Open(s.fill(wiki))
	reload := func() outcome {
		defer s.awaitOneListener()
		return s.run("", "reload", "--force", "--config", "Caddyfile", "--address", "$ADMIN")
	}
	reload().expect(0)
	reload().expect(0)
	browser.Fetch(s.fill(wiki)).Expect(http.StatusOK, seenAs("alice"))

	for message, config := range map[string]string{
		"has no option":     caddyfile(options, loginBlock+inWiki(`protect { | alow role staff | }`)),
		"MISSING is empty":  caddyfile(options+"\nsecret_key {env.MISSING}", sites),
		"is not the one":    caddyfile(options+"\nsecret_key "+strings.Repeat("k", 32), sites),
		"opening the store": caddyfile(options+"\nstore sqlite $DIR/role/gatehouse.db", sites),
		"no site serves":    caddyfile(options, protectedWiki),
		"already in use":    caddyfile(options, sites+"http://$APP {\n}"),
	} {
		s.configure(config)
		reload().expect(1, message)
		browser.Fetch(s.fill(wiki)).Expect(http.StatusOK, seenAs("alice"))
		s.refuses("GET /")
	}
	s.users(password, "add", "bob", "--role", "staff").expect(0)
	halfway.LogIn("bob", password).Expect(http.StatusOK, seenAs("bob"))

	s.write("role", "others\n")
	s.configure(caddyfile(options, sites))
	reload().expect(0)
	browser.Fetch(s.fill(wiki)).Expect(http.StatusForbidden)
}

func TestRequestsDuringReloadsKeepTheirIdentity(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	var visitors sync.WaitGroup
	done := make(chan struct{})
	defer visitors.Wait()
	defer close(done)
	for _, user := range []string{"alice", "bob"} {
		s.addUser(user)
		request, err := http.NewRequest(http.MethodGet, s.fill(wiki), nil)
		must(t, err)
		request.Header.Set("Cookie", strings.TrimPrefix(s.cookieLine(s.logIn(wiki, user)), "Cookie: "))
		transport := s.transport()
		visitors.Go(func() {
			for answers, over := 0, false; !over || answers == 0; {
				// Caddy drops the connections that wait at a listener as it closes.
				if response, err := transport.RoundTrip(request); err == nil {
					page, _ := io.ReadAll(response.Body)
					response.Body.Close()
					if answers++; !strings.Contains(string(page), seenAs(user)) {
						t.Errorf("%s got %d %s", user, response.StatusCode, page)
						return
					}
				}
				select {
				case <-done:
					over = true
				default:
				}
			}
		})
	}
	for i := range 10 {
		must(t, s.reload(caddyfile(fmt.Sprintf("backend local\ndisplay_name v%d", i), protectedWiki)))
	}
}

func TestSessionsAndLogoutsSurviveAReloadAndARestart(t *testing.T) {
	t.Parallel()
	options := "backend local\nurl " + loginSite
	s := start(t, caddyfile(options, loginBlock+protectedWiki))
	s.addUser("alice")
	address, account := s.fill(wiki), s.fill(loginSite+"/.gatehouse/account")
	staying, leaving := s.logIn(wiki, "alice"), s.logIn(wiki, "alice")
	copied := leaving.Clone(address, account)
	copied.Fetch(address).Expect(http.StatusOK)
	leaving.Open(address+"/.gatehouse/logout").Submit().Expect(http.StatusOK, "You are logged out")
	check := func() {
		t.Helper()
		staying.Fetch(address).Expect(http.StatusOK, seenAs("alice"))
		copied.Fetch(address).Expect(http.StatusUnauthorized)
		copied.Open(account).Expect(http.StatusOK, "<h1>Log in</h1>")
	}
	check()
	must(t, s.reload(caddyfile(options+"\ndisplay_name Reloaded", loginBlock+protectedWiki)))
	check()
	s.restart()
	check()

	must(t, s.Process().Kill())
	s.restart()
	check()
}

func TestValidateCreatesNothingAndDialsNothing(t *testing.T) {
	t.Parallel()
	directory, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	defer directory.Close()
	s := install(t)
	options := lines(`backend local { | setup_link | } | store sqlite $DIR/home/state/gatehouse.db | url ` + loginSite + ` | ` +
		`backend ldap ldap://` + directory.Addr().String() + ` { | bind_dn cn=proxy,dc=example,dc=test | bind_password secret | }` +
		strings.ReplaceAll(` | backend http http://HOST { | `+backendKey+` | } | backend registry http://HOST { | member a | key `+backendSecret+` | }`+
			` | backend sql postgres postgres://HOST/shop { | login_query "SELECT @username" | }`, "HOST", directory.Addr().String()))
	// The usual global options would have Caddy itself create an authority.
	s.configure("{\ngatehouse {\n" + options + "\n}\n}\n" + loginBlock + protectedWiki)
	s.run("", "validate", "--config", "Caddyfile").expect(0, "Valid configuration")

	must(t, filepath.WalkDir(s.Path("home"), func(path string, _ fs.DirEntry, err error) error {
		if path != s.Path("home") {
			t.Errorf("validate created %s", path)
		}
		return err
	}))
	// Connections are accepted in order, so ours must be the first.
	ours, err := net.DialTimeout("tcp", directory.Addr().String(), time.Minute)
	must(t, err)
	defer ours.Close()
	first, err := directory.Accept()
	must(t, err)
	defer first.Close()
	if first.RemoteAddr().String() != ours.LocalAddr().String() {
		t.Error("validate dialled the directory")
	}

	s.configure(caddyfile("backend local", inWiki(`route { | reverse_proxy $APP | protect | }`)))
	s.run("", "validate", "--config", "Caddyfile").expect(1, "move protect", "Caddyfile:")
	s.configure(caddyfile("backend local\nurl "+loginSite, protectedWiki+loginSite+" {\nrespond forgotten\n}"))
	s.run("", "validate", "--config", "Caddyfile").expect(1, "no site serves the url")
}

func TestABrokenOptionStopsTheConfiguration(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.Env = []string{"EMPTY=", "SHORT=too-short", "RELATIVE=static/*"}
	s.configure(caddyfile("backend local", protectedWiki))
	s.start()
	s.write("blank", "\r\n")
	s.write("two-lines", "one\ntwo\n")
	const ldap = `backend ldap ldaps://127.0.0.1:$PORT2 { | bind_dn cn=proxy | `
	for _, c := range []struct{ options, rule, message string }{
		{rule: `allow role {env.EMPTY}`, message: "EMPTY is empty or not set"},
		{rule: `allow role {$EMPTY}`, message: "write allow role"},
		{rule: `deny user {env.UNSET}`, message: "UNSET is empty or not set"},
		{rule: `deny user {file.$DIR/blank}`, message: "is empty"},
		{rule: `deny user {file.$DIR/two-lines}`, message: "must hold one line"},
		{rule: `public {env.RELATIVE}`, message: "must start with a slash"},
		{options: `secret_key {env.SHORT}`, message: "at least 32 characters"},
		{options: `secret_key {file.$DIR/absent}`, message: "no such file"},
		{options: ldap + `bind_password {env.EMPTY} | }`, message: "EMPTY is empty"},
		{options: ldap + `bind_password x | ca_file $DIR/absent | }`, message: "no such file"},
		{options: ldap + `bind_password x | ca_file $DIR/two-lines | }`, message: "ca_file"},
	} {
		wantError(t, s.reload(caddyfile("backend local\n"+lines(c.options), inWiki(`protect { | `+c.rule+` | } | reverse_proxy $APP`))), c.message)
	}
	s.refuses("GET /")
}

func TestAStoreOpensOnlyWithItsOwnKey(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	s.addUser("alice")
	browser := s.logIn(wiki, "alice")
	s.stop()
	keyFile := s.Path("home/data/caddy/gatehouse/secret_key")
	for _, file := range []string{keyFile, s.Path("home/data/caddy/gatehouse/gatehouse.db")} {
		if info, err := os.Stat(file); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s is missing or open to others: %v, %v", file, info, err)
		}
	}
	must(t, os.Rename(keyFile, s.Path("key")))
	s.run("", "run", "--config", "Caddyfile").expect(1, "needs the secret key that it was made with")
	s.configure(caddyfile("backend local\nsecret_key "+strings.Repeat("k", 32), protectedWiki))
	s.run("", "run", "--config", "Caddyfile").expect(1, "is not the one that this store was made with")

	s.configure(caddyfile("backend local\nsecret_key {file.$DIR/key}", protectedWiki))
	s.start()
	browser.Fetch(s.fill(wiki)).Expect(http.StatusOK, seenAs("alice"))
}

func TestASecretFileMayBeSavedByAnyEditor(t *testing.T) {
	t.Parallel()
	const key = "a key with spaces, an é, and 32 characters"
	encoded := func(order binary.AppendByteOrder) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune("\ufeff" + key + "\r\n")) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
	// The store takes no other key, so each reload shows what was read.
	s := start(t, caddyfile(fmt.Sprintf("backend local\nsecret_key %q", key), protectedWiki))
	reloadWith := func(name, content string) error {
		s.write(name, content)
		return s.reload(caddyfile("backend local\nsecret_key {file.$DIR/"+name+"}", protectedWiki))
	}
	for name, content := range map[string]string{
		"bare": key, "lf": key + "\n", "crlf": key + "\r\n", "bom": "\ufeff" + key + "\r\n",
		"utf16le": encoded(binary.LittleEndian), "utf16be": encoded(binary.BigEndian),
	} {
		if err := reloadWith(name, content); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	wantError(t, reloadWith("space", key+" \n"), "is not the one")
	wantError(t, reloadWith("cp1252", strings.Replace(key, "é", "\xe9", 1)), "one line of UTF-8 text")
}
