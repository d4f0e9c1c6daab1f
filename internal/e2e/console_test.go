package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const consoleURL = loginSite + "/.gatehouse/admin"

// logInToConsole takes an operator through their first login.
func (b *tab) logInToConsole(s *server, user string) {
	b.t.Helper()
	key := b.open(s.fill(consoleURL)).logIn(user, password).evaluate(`document.getElementById("key").innerText`)
	b.submit("code", s.code(key, 0)).click("I have saved them: continue")
}

func TestInChromiumTheHelpDeskAnswersItsDailyQuestions(t *testing.T) {
	t.Parallel()
	desk, directory := chromium(t), testenv.StartOpenLDAP(t)
	for _, group := range []string{"desk", "it"} {
		directory.AddGroup(t, group)
	}
	for _, user := range []testenv.User{
		{Name: "helper", Groups: []string{"desk"}},
		{Name: "omar", FullName: "عمر الخيام", Groups: []string{"staff"}},
	} {
		directory.AddUser(t, user)
	}
	s := start(t, caddyfile(ldapBackend(directory.Directory)+lines(fmt.Sprintf("url %s | admins %s | help_desk %s | second_factor totp { | enrolment link | }",
		loginSite, directory.GroupDN("it"), directory.GroupDN("desk"))), loginBlock+protectedWiki))
	invitation := func(user string) string {
		return strings.TrimSpace(s.users("", "enrolment-link", user).expect(0).output)
	}
	keys := map[string]string{}
	for _, user := range []string{"helper", "zoe", "omar"} {
		keys[user], _ = s.enrol(s.browser().Open(invitation(user)).LogIn(user, password))
	}
	desk.open(s.fill(consoleURL)).logIn("helper", password).submit("code", s.code(keys["helper"], 1)).shows("Name, user name or email")

	// Why can't she log in?
	for range 4 {
		s.browser().Open(s.fill(wiki)).LogIn("zoe", "last month's password").Expect(http.StatusUnauthorized)
	}
	s.browser().Open(s.fill(wiki)).LogIn("zoe", password).Expect(http.StatusUnauthorized)
	desk.submit("q", "muller").click("zoe").shows("Zoë Müller", "Locked after too many wrong passwords", "The password was wrong.").fits("console-locked")
	desk.click("Unlock now").shows("has been unlocked")
	s.browser().Open(s.fill(wiki)).LogIn("zoe", password).Submit("code", s.code(keys["zoe"], 1)).Expect(http.StatusOK, seenAs("zoe"))
	directory.Disable(t, "zoe")
	desk.reload().shows("Backend ldap refuses the user. The account is disabled.")

	// He lost his phone.
	lost := s.browser()
	lost.Open(s.fill(wiki)).LogIn("omar", password).Submit("code", s.code(keys["omar"], 1)).Expect(http.StatusOK, seenAs("omar"))
	desk.click("Users").submit("q", "omar").click("omar").shows("Authenticator app").click("Reset second factors").fits("console-question")
	desk.click("Reset second factors").shows("have been removed", "needs a link")
	lost.Fetch(s.fill(wiki)).Expect(http.StatusUnauthorized)
	link := desk.click("Issue an enrolment link").click("Issue an enrolment link").evaluate(`document.querySelector("code").innerText`)
	own := chromium(t).open(link).logIn("omar", password)
	own.submit("code", s.code(own.evaluate(`document.getElementById("key").innerText`), 0)).click("I have saved them: continue")
	own.open(s.fill(wiki)).shows(seenAs("omar")).open(s.fill(consoleURL)).shows("No access")
	desk.click("Done").shows("knows of nothing", "Factors reset", "By console:helper")

	// The directory makes him an administrator while the help desk has his page open.
	desk.click("Reset second factors")
	directory.AddToGroup(t, "omar", "it")
	desk.click("Reset second factors").shows("Only an administrator").fits("console-refusal")
	s.run("", "auth", "audit", "list", "--address", "$ADMIN", "--by", "helper").expect(0, "user_unlocked", "factors_reset", "enrolment_link_issued")
}

func TestInChromiumEveryPageOfTheConsoleWorksWithLongAndForeignNames(t *testing.T) {
	t.Parallel()
	b := chromium(t)
	s := start(t, caddyfile(lines(`backend local | url `+loginSite+` | display_name "Example Corporation" | oauth { | audiences https://api.example.com | `+
		`client grafana { | name Grafana | secret `+clientSecret+` | redirect_uri https://grafana.example.com/login/generic_oauth | } | }`),
		loginBlock+inWiki(`protect { | allow role staff | } | reverse_proxy $APP`)))
	const (
		longUser = "hubert.blaine.wolfeschlegelsteinhausenbergerdorff.the.third"
		longName = "Hubert Blaine Wolfeschlegelsteinhausenbergerdorff <b>the Third</b>"
	)
	s.users(password, "add", "root", "--admin").expect(0)
	for user, name := range map[string]string{longUser: longName, "山田": "山田 太郎", "layla": "ليلى بنت عبد الرحمن (IT)", "дмитрий": "Дмитрий Щербаков"} {
		s.users(password, "add", user, "--name", name, "--email", "someone@a-rather-long-department.example.org", "--role", "staff,経理部,"+strings.Repeat("long-role-", 8)).expect(0)
		s.browser().Open(s.fill(wiki)).LogIn(user, password).Expect(http.StatusOK)
	}
	s.browser().Open(s.fill(wiki)).LogIn(longUser, "a wrong guess")
	const hostile = "=cmd|' /C calc'!A0 <img src=x>"
	s.users(password, "add", hostile).expect(0)
	s.browser().Open(s.fill(wiki)).LogIn(hostile, "a wrong guess")
	s.browser().Open(s.fill(wiki)).LogIn("nobody", "a wrong guess")
	s.users("", "disable", "дмитрий").expect(0)

	b.logInToConsole(s, "root")
	b.shows("Overview", "Logins and failures", "Store").fits("console-overview").click("30 days").click("7 days")
	b.click("Users").shows(longName, "山田 太郎").fits("console-users")
	b.click(longUser).shows("The last try failed").fits("console-user").click("Set password").fits("console-password").click("Cancel")
	b.click("Edit").submit("email", "nonsense").shows("is not an email address").fits("console-user-error")
	b.click("Users").click("Add a user").fits("console-new-user").submit("username", "carol", "new_password", password, "confirm_password", password).shows("has been added")
	s.users("", "enrolment-link", longUser).expect(0)
	b.click("Users").click("Enrolment link").shows(longUser).fits("console-enrolment-link").click("Withdraw").shows("no longer works")
	b.click("Sessions").shows("layla").fits("console-sessions").submit("user", "layla").click("End").shows("has been ended", "No sessions found")
	b.click("End everyone's sessions").shows("you too").fits("console-end-all").click("Cancel")

	b.click("Clients").click("Add a client").fits("console-new-client")
	b.evaluate(`document.getElementById("redirect_uris").value = "https://notes.example.com/" + "a-long-path/".repeat(10)`)
	b.submit("client_name", "チームのノート "+longName).shows("Client secret").fits("console-credentials").click("Done").fits("console-client")
	client := b.evaluate(`document.querySelector("code").innerText`)
	b.click("Edit").click("Save").shows("have been saved", "a-long-path/a-long-path", "authorization_code")
	b.click("Update public keys").fits("console-client-keys")
	b.click("Clients").fits("console-clients").click("Grafana").shows("Change it there")
	b.click("Issuer").shows("/oauth2/token", "RS256").fits("console-issuer").click("Rotate keys").fits("console-rotation")
	b.click("Audit").shows("<img src=x>").fits("console-audit").submit("user", "山田").shows("User added")
	b.click("Maintenance").fits("console-maintenance").click("Disable logins").shows("Logins are disabled").click("Enable logins")

	// The portal's pages take the same names.
	b.click("Log out").click("Log out").open(s.fill(loginSite)).logIn(longUser, password).shows(longName, "経理部").fits("long-account")
	b.click("Add an authenticator app").fits("long-enrolment").open(s.fill(consoleURL)).shows("No access")
	b.open(s.fill(loginSite + "/oauth2/authorize?response_type=code&scope=openid+profile&client_id=" + client + "&redirect_uri=https://notes.example.com/" + strings.Repeat("a-long-path/", 10)))
	b.shows("チームのノート").fits("long-consent").open(s.fill(loginSite))

	// Only a user who has nothing else left is asked for a recovery code first.
	b.click("Log out").open(s.fill(consoleURL)).logIn("root", password)
	b.navigate(chromedp.Evaluate[chromedp.Void](`document.forms[0].innerHTML = "<input name=method value=recovery_code>"; HTMLFormElement.prototype.submit.call(document.forms[0])`))
	b.fits("recovery")

	t.Run("axe finds faults where there are some", func(t *testing.T) {
		b := &tab{t, b.ctx}
		b.evaluate(`document.querySelector("label").remove(); document.querySelector("h1").style.color = "#ddd"`)
		if found := b.violations(); !containsAll(found, []string{"label: ", "color-contrast: "}) {
			t.Errorf("it found only %q", found)
		}
	})
}

func TestInChromiumABrandedInstallationStaysReadable(t *testing.T) {
	t.Parallel()
	b, s := chromium(t), install(t)
	s.write("logo.svg", `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 8"><rect width="16" height="8" rx="2" fill="#fc0"/></svg>`)
	s.write("extra.css", "\uFEFFh1 { font-style: italic; }\r\n")
	s.write("pages/logout.html", `{{define "title"}}Leaving?{{end}}{{define "body"}}<form method="post"><button>Goodbye, {{.Username}}</button></form>{{end}}`)
	config := caddyfile(lines(`backend local | url `+loginSite+` | display_name "株式会社サンプル" | branding { | logo logo.svg | color ffcc00 | css extra.css | `+
		`notice "For staff <only>." | help_url mailto:help@example.com | templates pages | }`), loginBlock)
	s.configure(config)
	s.start()
	s.users(password, "add", "root", "--admin").expect(0)
	branded := func() {
		t.Helper()
		if got := b.evaluate(`[document.images[0].naturalWidth > document.images[0].naturalHeight, getComputedStyle(document.querySelector("h1")).fontStyle].join()`); got != "true,italic" {
			t.Errorf("the logo and the style sheet give %s", got)
		}
	}
	b.open(s.fill(consoleURL)).shows("株式会社サンプル", "For staff <only>.", "Get help").fits("branded-login")
	branded()
	b.logInToConsole(s, "root")
	b.shows("株式会社サンプル", "Get help").fits("branded-console")
	branded()
	b.click("Log out").click("Goodbye, root").shows("You are logged out")

	s.write("pages/logout.html", `{{define "title"}}Leaving?{{end}}{{define "body"}}{{.Nickname}}{{end}}`)
	wantError(t, s.reload(strings.Replace(config, "ffcc00", "ffcc01", 1)), "logout.html", "Nickname")
}
