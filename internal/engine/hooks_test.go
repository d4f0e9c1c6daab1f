package engine

import (
	"context"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// aliceBasic is her name and right password.
const aliceBasic = "Basic YWxpY2U6Y29ycmVjdCBob3JzZQ=="

func saveScript(t testing.TB, source string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "test.star")
	if err := os.WriteFile(path, []byte(source), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// useHooks reloads the engine with a file of hooks.
func (r *rig) useHooks(source string) {
	r.t.Helper()
	file, err := script.LoadHooks(saveScript(r.t, source), script.Options{Store: r.ScriptStore(), Logger: r.config.Logger, Now: r.now})
	r.must(err)
	r.reload(withHooks(file.Hooks()))
}

func TestTheTextThatAHookSeesLacksOnlyTheCode(t *testing.T) {
	r, n := textRig(t)
	r.config.Texts.Life = time.Minute
	r.useHooks(`
def send_token(attempt, user, token):
    print(token.text)
    token.text += " For {application}."
`)
	r.try("alice", rightPassword).Expect(200, "We texted a code")
	const rest = " is your Gatehouse code. It works for 1 minute. Never share it."
	if !strings.Contains(r.logged(), "{code}"+rest) || !strings.HasPrefix(n.last().Text, n.code()+rest+" For wiki.example.org.") {
		t.Errorf("sent %q, and the hook logged:\n%s", n.last().Text, r.logged())
	}
}

// useBackend reloads the engine with a script as its backend corp.
func (r *rig) useBackend(source string) {
	r.t.Helper()
	backend, err := script.LoadBackend(saveScript(r.t, source), script.Options{Store: r.ScriptStore(), Logger: r.config.Logger, Now: r.now})
	r.must(err)
	r.reload(func(c *Config) { c.Sources[0].Backend = backend })
}

// program sends one request that asks for no page.
func (r *rig) program(address string, header ...string) *visitor.Page {
	b := r.browser()
	for pair := range slices.Chunk(header, 2) {
		b.Header.Set(pair[0], pair[1])
	}
	return b.Fetch(address)
}

func TestALookUpThatGivesNoNameLeavesTheName(t *testing.T) {
	for _, found := range []string{`accept(id = id, roles = ["new"])`, `accept(roles = ["new"])`} {
		r := buildRig(t, withOutageLogins, func(c *Config) {
			c.Sources = append(c.Sources, delegate.Source{Name: "other", Backend: newFakeBackend()})
			c.Domains = []delegate.Domain{{Name: "main", Sources: []string{"other"}}, {Name: "partners", Sources: []string{"corp"}}}
		})
		r.useBackend(`
def authenticate(attempt):
    return accept(id = 17, username = "carl", roles = ["new" if attempt.name == "again" else "old"])
def look_up(id):
    return ` + found)
		r.useHooks(`
def after_backend(attempt, user):
    user.roles.append("was-" + user.username)
    if attempt.address == "192.0.2.7":
        user.username = "x-" + user.username
`)
		for address, name := range map[string]string{"192.0.2.1": "carl", "192.0.2.7": "x-carl"} {
			b := r.browserAt(address)
			b.Open(wiki).LogIn("an alias@partners", rightPassword).Expect(200, "user="+name+"@partners; groups=old,was-carl;")
			for range 2 {
				r.wait(5 * time.Minute)
				r.restart()
				b.Fetch(wiki).Expect(200, "user="+name+"@partners; groups=new,was-carl;")
			}
		}
		r.try("again@partners", rightPassword).Expect(200)
		if r.must(r.reviewOutagePasswords(t.Context())); r.count("outage_passwords") != 1 {
			t.Error("the look-up erased the outage hash")
		}
	}
}

func TestAHookCanDemandANewPassword(t *testing.T) {
	for _, hook := range []string{"after_backend", "after_properties"} {
		r := buildRig(t)
		r.rules["/"] = &gate.Rule{Basic: true}
		before := r.loggedIn("alice")
		r.useHooks(`
def ` + hook + `(attempt, user):
    user.full_name = "Changed"
    if not store.get(user.username):
        return reject("password_change_required", message = "Ninety days are up.")
def change_password(attempt, user, new_password):
    store.set(user.username, user.full_name == "Changed")
`)
		r.wait(5 * time.Minute)
		before.Fetch(wiki).Expect(401)
		r.program(wiki, "Authorization", aliceBasic).Expect(401)
		r.try("alice", "guess").Expect(401, "not accepted")
		if report := r.check("alice", rightPassword); report.NextStep != "change the password" {
			t.Errorf("%s: the report is %+v", hook, report)
		}
		b := r.browser()
		form := b.Open(wiki).LogIn("alice", rightPassword).Expect(200, "Ninety days are up.", "new_password")
		b.Fetch(wiki).Expect(401)
		form.Submit("new_password", "a new password", "confirm_password", "a new password").Expect(200, "user=alice;")
	}
}

func TestADemandForANewPasswordSkipsNoLaterVeto(t *testing.T) {
	r := newRig(t)
	r.useHooks(`
def after_backend(attempt, user):
    return reject("password_change_required")
def after_properties(attempt, user):
    return reject("not_authorized")
`)
	r.try("alice", rightPassword).Expect(401)
	r.expectAudit("login_refused alice not_authorized")
}

func TestAPasswordThatCannotBeChangedHereGetsTheMessageAndNoForm(t *testing.T) {
	r := newRig(t, withOutageLogins, func(c *Config) { c.AccountFailures = 1 })
	r.useBackend(`
def authenticate(attempt):
    if attempt.name == "carl":
        return accept()
    return reject("password_change_required", message = "Change it at HR." if attempt.name == "alice" else "")
`)
	noForm := func(page *visitor.Page, message string) {
		t.Helper()
		if strings.Contains(page.Expect(401, message).Body, "new_password") {
			t.Errorf("the page has a form for a new password:\n%s", page.Body)
		}
	}
	noForm(r.try("bob", rightPassword), "Change it where you usually do")
	noForm(r.try("alice", rightPassword), "Change it at HR.")
	r.expectAudit("login_refused alice password_change_required")
	if report := r.check("alice", rightPassword); report.Outcome != "refused" {
		t.Errorf("the report is %+v", report)
	}
	_, err := r.backendFor("branch").Authenticate(t.Context(), delegate.Attempt{Username: "alice", Password: rightPassword})
	if delegate.ReasonOf(err) != delegate.AccountInactive || delegate.MessageOf(err) != "Change it at HR." {
		t.Errorf("a member is told %v", err)
	}

	if page := r.loggedIn("carl").Open(wiki+"/.gatehouse/account/password").Expect(422, "cannot be changed here"); strings.Contains(page.Body, "new_password") {
		t.Error("the account page has a form for a new password")
	}

	// A hook might change it, so the form comes, but only once.
	r.useHooks("def change_password(attempt, user, new_password):\n    pass")
	noForm(r.try("alice", rightPassword).Expect(200).Submit("new_password", "a new password", "confirm_password", "a new password"), "Change it at HR.")
}

const apiKeyHook = `
def get_credentials(request):
    print("asked for", request.page.host + request.page.path, request.page.query.get("q"), "at", request.path, "by", request.service)
    key = request.headers.get("X-Api-Key")
    if key == "right":
        return credentials("alice", "correct horse")
    return reject("invalid_credentials") if key else None
`

func TestAProgramMeetsTheFirstHookBeforeItIsAskedForAPassword(t *testing.T) {
	r := newRig(t, func(c *Config) { c.AddressFailures = 3 })
	r.rules = map[string]*gate.Rule{"/api": {Basic: true}, "/strict": {Basic: true, SecondFactor: true}, "/pages": {}}
	r.useHooks(apiKeyHook)
	r.program(wiki+"/api/1?q=2", "X-Api-Key", "right").Expect(200, "user=alice;")
	if !strings.Contains(r.logged(), "asked for wiki.example.org/api/1 2 at /api/1 by basic") {
		t.Errorf("the hook logged:\n%s", r.logged())
	}
	r.program(wiki+"/strict", "X-Api-Key", "right").Expect(401)
	r.program(wiki+"/pages", "X-Api-Key", "right").Expect(401)
	r.program(wiki+"/api", "X-Api-Key", "right", "Sec-Fetch-Site", "cross-site").Expect(401)
	for range 4 {
		if prompt := r.program(wiki + "/api").Expect(401).Header.Get("WWW-Authenticate"); !strings.HasPrefix(prompt, "Basic") {
			t.Errorf("with no key, the prompt is %q", prompt)
		}
	}
	r.program(wiki+"/api", "X-Api-Key", "right").Expect(200)
	for _, key := range []string{"a", "b", "c", "right"} {
		r.program(wiki+"/api", "X-Api-Key", key).Expect(401)
	}

	r.wait(15 * time.Minute)
	r.reload(func(c *Config) { c.Policy.DisabledServices = []delegate.Service{delegate.Basic} })
	r.program(wiki+"/api", "X-Api-Key", "right").Expect(401)
}

func TestABrowsersFirstHookSeesThePageThatWasAskedFor(t *testing.T) {
	r := newRig(t, withLoginSite)
	r.rules["/"] = &gate.Rule{Basic: true}
	r.useHooks(apiKeyHook)
	r.browser().Open(crm+"/my%20deals?q=2").Expect(200, "Log in")
	r.browser().Open(loginSite+"/.gatehouse/login").Expect(200, "Log in")
	for _, want := range []string{"for crm.example.net/my deals 2 at /.gatehouse/login by browser", "for  None at"} {
		if log := r.logged(); !strings.Contains(log, want) || strings.Contains(log, "by basic") {
			t.Errorf("want %q in:\n%s", want, log)
		}
	}
}

func TestHooksAndSecondFactorsStillApplyInAnOutage(t *testing.T) {
	r := newRig(t, withOutageLogins, withTOTP)
	p, _ := r.enrolled("alice")
	r.users.setDown(true)
	r.useHooks("def after_backend(attempt, user):\n    user.roles = ['hooked']")
	r.try("alice", rightPassword).Submit("code", p.code()).Expect(200, "groups=hooked;")
	for range 4 {
		r.try("alice", "guess").Expect(401)
	}
	r.try("alice", rightPassword).Expect(401)
	r.expectAudit("login_refused alice account_locked")
}

func TestARegistrysHooksSeeTheMembersAddressOnlyAtALogin(t *testing.T) {
	r := newRig(t)
	r.addPartners()
	r.useHooks(`
def after_backend(attempt, user):
    user.comment = " ".join([attempt.service, attempt.domain, attempt.address, attempt.application])
`)
	member := r.backendFor("branch", "partners", "corp")
	user, err := member.Authenticate(t.Context(), delegate.Attempt{Username: "bob", Password: rightPassword, Address: netip.IPv6Loopback(), Application: crm})
	r.must(err)
	found, err := member.LookUp(t.Context(), user.ID)
	if user.Comment != "registry partners ::1 "+crm || found.Comment != "registry partners" || err != nil {
		t.Errorf("the hook saw %q at the login, and %q at the look-up: %v", user.Comment, found.Comment, err)
	}
}

func TestHooksSeeTheServiceBearerAndCannotDemandAPasswordOfItsUser(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	r.rules["/"] = &gate.Rule{Bearers: []gate.Bearer{{Provider: "partner"}}}
	r.useHooks(`
def after_backend(attempt, user):
    return reject("password_change_required", detail = attempt.service)
`)
	r.call(wiki, "Bearer "+p.Sign("at+jwt", providerClaims{"aud": wiki}, engineer())).Expect(401)
	r.expectAudit("login_refused alice access_denied password_change_required: bearer")
}

func TestAWrongKeyIsNotHeldAgainstAnotherRequestWithTheSameBasicHeader(t *testing.T) {
	entered, release := make(chan struct{}), make(chan struct{})
	r := newRig(t, func(c *Config) {
		c.Hooks = []delegate.Hooks{{GetCredentials: func(_ context.Context, r *http.Request, _ delegate.Attempt) (delegate.Credentials, error) {
			if r.Header.Get("X-Api-Key") == "right" {
				return delegate.Credentials{Username: "alice", Password: rightPassword}, nil
			}
			close(entered)
			<-release
			return delegate.Credentials{}, delegate.Refuse(delegate.InvalidCredentials, "no such key")
		}}}
	})
	r.rules = map[string]*gate.Rule{"/api": {Basic: true}}
	send := func(key string) chan int {
		status := make(chan int, 1)
		go func() {
			status <- r.program(wiki+"/api", "X-Api-Key", key, "Authorization", basic("api", "unused")).Status
		}()
		return status
	}
	wrong := send("wrong")
	<-entered
	right := send("right")
	for len(right) == 0 && !waitsForAnotherLogin(t) {
		runtime.Gosched()
	}
	close(release)
	if got := []int{<-wrong, <-right}; !slices.Equal(got, []int{401, 200}) {
		t.Errorf("the wrong and the right key got %v", got)
	}
}

// waitsForAnotherLogin reports whether a request of this test is waiting for another's answer.
func waitsForAnotherLogin(t *testing.T) bool {
	var stacks strings.Builder
	if err := pprof.Lookup("goroutine").WriteTo(&stacks, 1); err != nil {
		t.Fatal(err)
	}
	return slices.ContainsFunc(strings.Split(stacks.String(), "\n\n"), func(stack string) bool {
		return strings.Contains(stack, t.Name()) && strings.Contains(stack, "singleflight") && strings.Contains(stack, "WaitGroup")
	})
}
