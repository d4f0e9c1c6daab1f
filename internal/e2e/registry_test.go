package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const (
	registrySite = "https://localhost:$PORT"
	branchKey    = "marker-branch-0123456789abcdef0123456789"
	branchMember = "member branch { | key " + branchKey + " | }"
)

// federation is a registry with slapd behind it, reached over TLS. Its domain
// corp is the directory, and partners is its local table.
type federation struct {
	registry  *server
	directory *testenv.OpenLDAP
}

func installRegistry(t *testing.T) federation {
	f := federation{install(t), testenv.StartOpenLDAP(t)}
	authority := testenv.NewAuthority(t)
	certificate, key := authority.Issue(t, "localhost")
	f.registry.write("root.pem", string(authority.PEM()))
	f.registry.write("site.pem", string(certificate))
	f.registry.write("site.key", string(key))
	return f
}

func (f federation) registryConfig(members, options string) string {
	return caddyfile(ldapBackend(f.directory.Directory)+lines("backend local | url "+registrySite+
		" | domain corp { | passwords ldap | } | domain partners { | passwords local | } | registry { | "+members+" | } | "+options),
		lines(registrySite+" { | tls site.pem site.key | gatehouse | }"))
}

// backend returns a member's option for reaching the registry.
func (f federation) backend(options string) string {
	return f.registry.fill(lines("backend registry " + registrySite + " { | member branch | key " + branchKey + " | ca_file $DIR/root.pem | " + options + " | } | "))
}

func startFederation(t *testing.T, memberOptions string) (federation, *server) {
	f := installRegistry(t)
	f.registry.configure(f.registryConfig(branchMember, ""))
	f.registry.start()
	return f, start(t, caddyfile(f.backend("")+lines(memberOptions), inWiki(`protect | protect /team { | allow role engineers | } | reverse_proxy $APP`)))
}

// journal is where the scripts of both processes report, so that it holds one order.
type journal struct {
	address string
	mu      sync.Mutex
	entries []string
}

func newJournal(t *testing.T) *journal {
	j := new(journal)
	j.address = serveBackend(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.entries = append(j.entries, r.FormValue("entry"))
	}))
	return j
}

func (j *journal) take() (entries []string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	entries, j.entries = j.entries, nil
	return entries
}

// script saves a file that can call note, and returns its name with its options.
func (j *journal) script(s *server, name, process, text string) string {
	s.write(name, fmt.Sprintf("def note(*words):\n    http.post(%q, form = {'entry': ' '.join((%q,) + words)})\n%s", j.address, process, text))
	return lines(name + " { | allow_hosts " + j.address + " | } | ")
}

const notingHooks = `
def get_credentials(request):
    note("1 get_credentials")

def authenticate(attempt):
    note("2 authenticate", attempt.service)
    if attempt.name == "visitor" and attempt.password == "day pass":
        return accept(roles = ["guests"], phone = "+12025550188")

def before_backend(attempt):
    note("3 before_backend")

def after_backend(attempt, user):
    note("6 after_backend", *user.roles)

def after_properties(attempt, user):
    note("7 after_properties", *user.roles)

def send_token(attempt, user, token):
    note("8 send_token", token.phone)
    note(token.code)
    token.delivered = True

def after_identity(attempt, principal):
    note("9 sealed for", principal.backend if principal.subject else "nobody")
    note("10 after_identity", principal.username)
`

func TestTheTenStepsRunInOrderAcrossMemberAndRegistry(t *testing.T) {
	t.Parallel()
	f, member, j := installRegistry(t), install(t), newJournal(t)
	f.directory.Set(t, f.directory.UserDN("alice"), "mobile", "+1 202 555 0143")
	f.registry.configure(f.registryConfig(branchMember, "hooks script "+j.script(f.registry, "hooks.star", "registry", notingHooks)))
	f.registry.start()
	member.configure(caddyfile(f.backend("")+
		"backend script "+j.script(member, "roles.star", "member", "def roles(user):\n    note('5 roles', user.email)\n    return ['editors']")+
		"hooks script "+j.script(member, "hooks.star", "member", notingHooks)+
		lines("domain corp { | passwords registry | roles_from script | } | public_roles everyone | second_factor sms"), protectedWiki))
	member.start()

	same := func(got []string, want ...string) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Fatalf("the steps were\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	}
	logIn := func(user, password string) (steps []string) {
		t.Helper()
		page := member.browser().Open(member.fill(wiki))
		same(j.take(), "member 1 get_credentials")
		member.keepsOut(func() { page = page.LogIn(user, password).Expect(http.StatusOK, "We texted a code") })
		steps = j.take()
		last := len(steps) - 1
		page.Submit("code", strings.TrimPrefix(steps[last], "member ")).Expect(http.StatusOK, seenAs(user))
		return slices.Concat(steps[:last], j.take())
	}

	upToTheBind := []string{
		"member 1 get_credentials", "member 2 authenticate browser", "member 3 before_backend",
		// The member's step 4 is the registry's steps 2 to 7, and the registry's is slapd.
		"registry 2 authenticate registry", "registry 3 before_backend",
	}
	same(logIn("alice", password), append(upToTheBind,
		"registry 6 after_backend engineers staff", "registry 7 after_properties engineers staff",
		"member 5 roles alice@example.test", "member 6 after_backend editors", "member 7 after_properties editors everyone",
		"member 8 send_token +12025550143", "member 9 sealed for registry", "member 10 after_identity alice")...)
	same(logIn("visitor", "day pass"),
		"member 1 get_credentials", "member 2 authenticate browser", "member 7 after_properties everyone guests",
		"member 8 send_token +12025550188", "member 9 sealed for script_hooks", "member 10 after_identity visitor")

	member.browser().Post(member.fill(wiki+"/.gatehouse/login"), "username", "alice", "password", "a guess").Expect(http.StatusUnauthorized)
	same(j.take(), upToTheBind...)
}

func TestLookUpsAndPasswordChangesGoThroughTheRegistry(t *testing.T) {
	t.Parallel()
	f, member := startFederation(t, "session { | recheck 1s | }")
	const changed = "Another-passw0rd!"
	member.browser().Open(member.fill(wiki)).LogIn("mustchange", password).
		Submit("new_password", "short", "confirm_password", "short").Expect(http.StatusUnprocessableEntity).
		Submit("new_password", changed, "confirm_password", changed).Expect(http.StatusOK, seenAs("mustchange"))
	member.browser().Open(member.fill(wiki)).LogIn("mustchange", password).Expect(http.StatusUnauthorized)
	if len(f.registry.logged("password_changed", `"actor":"member branch"`)) != 1 {
		t.Error("the registry did not audit the change with the member's name")
	}

	alice, bob, zoe := member.logIn(wiki+"/team", "alice"), member.logIn(wiki, "bob"), member.logIn(wiki, "zoe")
	f.directory.RemoveFromGroup(t, "alice", "engineers")
	f.directory.Disable(t, "bob")
	f.registry.users("", "disable", "zoe").expect(0)
	member.awaitStatus(alice, wiki+"/team", http.StatusForbidden)
	member.awaitStatus(bob, wiki, http.StatusUnauthorized)
	member.awaitStatus(zoe, wiki, http.StatusUnauthorized)
	for _, user := range []string{"bob", "zoe"} {
		if len(f.registry.logged("access_refused", `"user":"`+user+`"`, `"actor":"member branch"`, "account_disabled")) == 0 {
			t.Errorf("the registry did not audit its answer about %s", user)
		}
	}
	for _, secret := range []string{password, changed, branchKey} {
		if strings.Contains(f.registry.log()+member.log(), secret) {
			t.Errorf("a log holds %q", secret)
		}
	}
}

func TestTheRegistryLimitsThrottlesAndDropsAMember(t *testing.T) {
	t.Parallel()
	f, member := startFederation(t, "throttle { | account_failures 50 | }")
	f.registry.addUser("carol")
	fails := func(user, password string, status int, logged ...string) {
		t.Helper()
		member.keepsOut(func() { member.browser().Open(member.fill(wiki)).LogIn(user, password).Expect(status) })
		if len(logged) > 0 && len(f.registry.logged(logged...)) == 0 {
			t.Errorf("the registry's log lacks %q", logged)
		}
	}
	const byBranch = `"actor":"member branch"`
	member.logIn(wiki, "carol@partners")

	must(t, f.registry.reload(f.registryConfig("member branch { | key "+branchKey+" | domains corp | }", "throttle { | account_failures 1 | }")))
	must(t, member.reload(caddyfile(f.backend("domain partners"), protectedWiki)))
	fails("carol", password, http.StatusUnauthorized, byBranch, "not good for the domain")
	must(t, member.reload(caddyfile(f.backend("outage_logins 1h")+lines("throttle { | account_failures 50 | }"), protectedWiki)))
	fails("carol@partners", password, http.StatusUnauthorized, `"user":"carol@partners"`, byBranch, "not good for the domain")
	member.logIn(wiki, "alice")

	fails("bob", "a guess", http.StatusUnauthorized, `"user":"bob"`, byBranch, "invalid_password", `"address":"127.0.0.1"`)
	fails("bob", password, http.StatusUnauthorized, `"user":"unknown:`, byBranch, "account_locked")

	// Losing its key is no outage, so the password that the member has kept is of no use.
	must(t, f.registry.reload(f.registryConfig("member other { | key another-"+branchKey+" | }", "")))
	fails("alice", password, http.StatusServiceUnavailable, "the key branch is unknown")

	// A registry whose certificate the member does not trust hears no password.
	must(t, f.registry.reload(f.registryConfig(branchMember, "")))
	member.logIn(wiki, "alice")
	must(t, member.reload(caddyfile(strings.Replace(f.backend(""), f.registry.Path("root.pem"), f.directory.CAFile, 1), protectedWiki)))
	fails("zoe", password, http.StatusServiceUnavailable)
	if len(member.logged("login_unavailable", "certificate")) == 0 || len(f.registry.logged("zoe")) != 0 {
		t.Error("the member did not stop at the certificate")
	}
}
