package e2e

import (
	"fmt"
	"html"
	"net/http"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const ownAccount = loginSite + "/.gatehouse/account"

// textedCode reads the line that phones fill a code in from.
func textedCode(t *testing.T, text string) string {
	t.Helper()
	found := regexp.MustCompile(`@\w+\.localhost #(\d{6})\b`).FindStringSubmatch(text)
	if found == nil {
		t.Fatalf("there is no code in %q", text)
	}
	return found[1]
}

func TestInChromiumADirectoryUserLogsInWithATextedCode(t *testing.T) {
	t.Parallel()
	for name, gateway := range map[string]func(*testing.T) (option, wantTo string, next func() (to, text string)){
		"kannel": func(t *testing.T) (string, string, func() (string, string)) {
			k := testenv.StartKannel(t)
			return k.Caddyfile(), "+447400123456", func() (string, string) { m := k.Next(t); return m.To, m.Text }
		},
		"smtp": func(t *testing.T) (string, string, func() (string, string)) {
			server := testenv.StartMailServer(t, testenv.MailOptions{})
			return server.Caddyfile("Example Mobile"), "447400123456@sms.example.net", func() (string, string) { m := server.Next(t); return m.To, m.Text }
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, directory := chromium(t), testenv.StartOpenLDAP(t)
			sender, wantTo, next := gateway(t)
			directory.Set(t, directory.UserDN("alice"), "mobile", "07400 123456", "020 7946 0123")
			directory.Set(t, directory.UserDN("alice"), "businessCategory", "Example Mobile", "A Former Carrier")
			s := start(t, caddyfile(strings.Replace(ldapBackend(directory.Directory), "}", "phone_provider_attribute businessCategory\n}", 1)+
				sender+lines(" | second_factor sms { | trust_browser 30d | } | sms_policy { | region GB | cool_down 1h | }"), protectedWiki))

			s.keepsOut(func() {
				b.open(s.fill(wiki+deepLink)).logIn("alice", password).shows("We texted a code", "56").fits("text")
			})
			to, text := next()
			code := textedCode(t, text)
			if to != wantTo || !strings.HasPrefix(text, code+" is your Gatehouse code.") {
				t.Errorf("%s was sent %q", to, text)
			}
			b.click("Send a new code").shows("Wait a little").submit("code", "12345").shows("not accepted").fits("text-error")
			get(b, chromedp.Click(chromedp.CSS("[name=trust]")))
			b.submit("code", code).shows(seenAs("alice")).isAt(s.fill(wiki + deepLink))
			if strings.Contains(s.log(), "7400123456") || strings.Contains(s.log(), "#"+code) {
				t.Error("the log holds the number or the code")
			}

			b.open(s.fill(wiki + "/.gatehouse/logout")).click("Log out")
			b.open(s.fill(wiki)).logIn("alice", password).shows(seenAs("alice"))
			b.open(s.fill(wiki)+"/.gatehouse/account").shows("Trusted browsers", "Text message").fits("account-trusted")
			b.open(s.fill(wiki + "/.gatehouse/logout")).click("Log out")
			b.open(s.fill(wiki)).logIn("bob", password).shows("no mobile number")
		})
	}
}

// securityKey is one of Chromium's virtual authenticators.
type securityKey struct {
	*tab
	id webauthn.AuthenticatorID
}

// plugIn adds a key that holds the given credentials, and is touched whenever asked.
func (b *tab) plugIn(credentials ...*webauthn.Credential) securityKey {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, webauthn.Enable, webauthn.EnableParams{})
	must(b.t, err)
	added, err := chromedp.Call(b.ctx, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{
		Options: &webauthn.VirtualAuthenticatorOptions{Protocol: "ctap2", Transport: "usb", AutomaticPresenceSimulation: true},
	})
	must(b.t, err)
	for _, c := range credentials {
		// The library's own type always sends a field that Chromium refuses for such a key.
		_, err = chromedp.Call(b.ctx, cdp.Command[map[string]any, cdp.Empty]{Method: webauthn.CommandAddCredential}, map[string]any{
			"authenticatorId": added.AuthenticatorID,
			"credential": map[string]any{
				"credentialId": c.CredentialID, "rpId": "login.localhost", "privateKey": c.PrivateKey, "signCount": c.SignCount, "isResidentCredential": false,
			},
		})
		must(b.t, err)
	}
	return securityKey{b, added.AuthenticatorID}
}

// unplug returns the key's one credential.
func (k securityKey) unplug() *webauthn.Credential {
	k.t.Helper()
	held, err := chromedp.Call(k.ctx, webauthn.GetCredentials, webauthn.GetCredentialsParams{AuthenticatorID: k.id})
	must(k.t, err)
	_, err = chromedp.Call(k.ctx, webauthn.RemoveVirtualAuthenticator, webauthn.RemoveVirtualAuthenticatorParams{AuthenticatorID: k.id})
	must(k.t, err)
	if len(held.Credentials) != 1 {
		k.t.Fatalf("the key holds %d credentials, want one", len(held.Credentials))
	}
	return held.Credentials[0]
}

// passkeyAnswer has the page's script answer the options, and sends nothing.
func (b *tab) passkeyAnswer(options string) (answer string) {
	b.t.Helper()
	b.evaluate(fmt.Sprintf(`window.answer = ""; askForPasskey(%s).then((c) => answer = JSON.stringify(c), (e) => answer = String(e)); ""`, options))
	eventually(b.t, "the key has answered", func() bool { answer = b.evaluate("answer"); return answer != "" })
	if !strings.HasPrefix(answer, "{") {
		b.t.Fatal(answer)
	}
	return answer
}

func TestInChromiumTheFirstReleasesTemplatesWorkWithTodaysScript(t *testing.T) {
	t.Parallel()
	b := chromium(t)
	templates, err := filepath.Abs("../engine/testdata/released-templates")
	if err != nil {
		t.Fatal(err)
	}
	s := start(t, caddyfile(lines("backend local | second_factor passkey | url "+loginSite+" | branding { | templates "+strconv.Quote(templates)+" | }"), loginBlock+protectedWiki))
	s.addUser("alice")

	b.plugIn()
	b.open(s.fill(wiki)).shows("Show").logIn("alice", password).submit("name", "Blue key").click("I have saved them: continue").shows(seenAs("alice"))
	get(b.open(s.fill(ownAccount)).shows("Blue key").click("Add a passkey"), chromedp.Click(chromedp.CSS("[type=submit]")))
	eventually(t, "the script says that the key is known", func() bool {
		return strings.Contains(b.evaluate("document.body.innerText"), "for your account already")
	})
	b.open(s.fill(ownAccount)).click("Log out")
	b.open(s.fill(wiki)).logIn("alice", password).click("Continue").shows(seenAs("alice"))
}

func TestInChromiumPasskeysAreEnrolledNamedAndProved(t *testing.T) {
	t.Parallel()
	b := chromium(t)
	// The application is on a subdomain of the login site, which browsers allow to use its passkeys.
	const subdomain = "http://app.login.localhost:$PORT"
	s := start(t, caddyfile("backend local\nsecond_factor passkey totp\nurl "+loginSite,
		loginBlock+protectedWiki+lines(subdomain+" { | protect | reverse_proxy $APP | }")))
	s.addUser("alice")
	again := func() *tab {
		b.open(s.fill(ownAccount)).click("Log out")
		return b.open(s.fill(wiki)).logIn("alice", password).shows("Use your passkey")
	}

	key := b.plugIn()
	b.open(s.fill(wiki)).logIn("alice", password).click("Use a passkey").fits("passkey-enrolment")
	b.submit("name", "Blue <key>").click("I have saved them: continue").shows(seenAs("alice"))
	get(b.open(s.fill(ownAccount)).click("Add a passkey"), chromedp.Click(chromedp.CSS("[type=submit]")))
	eventually(t, "the page says that the key is known", func() bool {
		return strings.Contains(b.evaluate("document.body.innerText"), "for your account already")
	})
	blue := key.unplug()
	key = b.plugIn()
	b.reload().submit("name", "Red key").click("Add an authenticator app")
	app := b.evaluate(`document.getElementById("key").innerText`)
	b.fits("enrolment-further").submit("name", "Work phone", "code", s.code(app, 0)).shows("Blue <key>", "Red key", "Work phone").fits("account-factors")

	again().fits("passkey").click("Continue").shows(seenAs("alice"))
	again().click("Use an authenticator app").click("Use a passkey").click("Use an authenticator app").submit("code", s.code(app, 1)).shows(seenAs("alice"))
	key.unplug()
	key = b.plugIn(blue)
	again().click("Continue").shows(seenAs("alice"))

	// The key as it was before that login is a copy whose counter has fallen behind.
	used := key.unplug()
	key = b.plugIn(blue)
	s.keepsOut(func() { again().click("Continue").shows("not accepted") })
	if len(s.logged("login_refused", "counter has not grown")) != 1 {
		t.Error("the counter that went back was not audited")
	}

	// From here the key answers for logins that are made outside Chromium.
	key.unplug()
	b.plugIn(used)
	outside := s.browser()
	page := outside.Open(s.fill(wiki)).LogIn("alice", password)
	options := html.UnescapeString(regexp.MustCompile(`data-passkey="([^"]+)"`).FindStringSubmatch(page.Body)[1])
	foreign := b.open(s.fill(subdomain + "/.gatehouse/no-such-page")).passkeyAnswer(options)
	s.keepsOut(func() { outside.Post(page.URL.String(), "credential", foreign).Expect(http.StatusUnauthorized) })
	if len(s.logged("login_refused", "passkey was not accepted", "origin")) != 1 {
		t.Error("the answer from another origin was not refused for that")
	}

	answer := b.open(s.fill(loginSite + "/.gatehouse/login")).passkeyAnswer(options)
	var posts sync.WaitGroup
	var worked atomic.Int32
	for range 50 {
		clone := outside.Clone(s.fill(wiki), s.fill(loginSite))
		posts.Go(func() {
			if clone.Post(page.URL.String(), "credential", answer).Status == http.StatusOK {
				worked.Add(1)
			}
		})
	}
	if posts.Wait(); worked.Load() != 1 {
		t.Errorf("the answer worked %d times", worked.Load())
	}
	s.users("", "unlock", "alice").expect(0)
	s.keepsOut(func() {
		next := outside.Open(s.fill(wiki)).LogIn("alice", password)
		outside.Post(next.URL.String(), "credential", answer).Expect(http.StatusUnauthorized)
	})
	if len(s.logged("login_refused", "passkey was not accepted", "challenge")) != 1 {
		t.Error("the replayed answer was not refused for its challenge")
	}
}

func TestInChromiumAUserStepsUpAndManagesTheirAccount(t *testing.T) {
	t.Parallel()
	b := chromium(t)
	s := start(t, caddyfile(lines("backend local | url "+loginSite+" | second_factor totp sms { | optional | } | sms log | sms_policy { | self_register | }"),
		loginBlock+inWiki(`protect | protect /admin { | second_factor totp | } | reverse_proxy $APP`)))
	s.addUser("alice", "staff")
	elsewhere := s.logIn(wiki, "alice")
	s.browser().Open(s.fill(wiki)).LogIn("alice", "a guess")

	b.open(s.fill(wiki)).logIn("alice", password).shows(seenAs("alice"))
	b.open(s.fill(ownAccount)).shows("staff", "This one", "Refused", "wiki.localhost").click("Add an authenticator app")
	app := b.evaluate(`document.getElementById("key").innerText`)
	b.submit("code", s.code(app, 0)).click("I have saved them: continue").shows("10 left")
	b.click("Edit").fits("factor").submit("name", "Old phone").shows("Your account", "Old phone")
	if b.click("Add a phone number").click("Cancel").location() != s.fill(ownAccount) {
		t.Errorf("cancelling led to %s", b.location())
	}
	b.click("Add a phone number").fits("phone").submit("phone", "12").shows("not a mobile number").submit("phone", "+44 7400 123456").fits("phone-code")
	b.submit("code", textedCode(t, s.logged("@login.localhost #")[0])).shows("Text message", "Change phone number", "has been added").fits("account-full")
	recovery := b.click("New codes").fits("new-codes").click("Make new codes").evaluate(`document.querySelector("li").innerText`)
	b.click("I have saved them: continue").click("End").shows("That session has ended.")
	elsewhere.Fetch(s.fill(wiki)).Expect(http.StatusUnauthorized)

	const changed = "another pass phrase"
	b.click("Change password").fits("own-password").submit("password", password, "new_password", changed, "confirm_password", changed).shows("has been changed")
	b.click("Log out").open(s.fill(wiki)).logIn("alice", changed).shows(seenAs("alice"))
	s.keepsOut(func() {
		b.open(s.fill(wiki+"/admin#part")).shows("Open your authenticator app", "asks for a second factor").fits("step-up")
	})
	b.submit("code", s.code(app, 1)).shows(seenAs("alice")).isAt(s.fill(wiki + "/admin#part"))

	b.open(s.fill(ownAccount)).click("Log out").open(s.fill(ownAccount)).logIn("alice", changed).click("Edit").shows("Enter your code")
	get(b, chromedp.Click(chromedp.CSS("summary")))
	b.fits("recovery-open").submit("recovery", recovery).shows("Old phone").click("Remove").shows("has been removed", "9 left")
}

func TestInChromiumAUserPicksTheirDomain(t *testing.T) {
	t.Parallel()
	b, directory := chromium(t), testenv.StartOpenLDAP(t)
	s := start(t, caddyfile(ldapBackend(directory.Directory)+
		lines("backend local | domain corp { | passwords ldap | } | domain partners { | passwords local | }"), protectedWiki))
	s.users("partner password", "add", "alice").expect(0)

	get(b.open(s.fill(wiki)).fits("domains"), chromedp.SendKeys(chromedp.CSS("#domain"), "p"))
	b.logIn("alice", password).shows("not accepted").submit("password", "partner password").shows(seenAs("alice@partners"))
	b.open(s.fill(wiki+"/.gatehouse/logout")).click("Log out").open(s.fill(wiki)).logIn("alice", password).shows(seenAs("alice"))
}
