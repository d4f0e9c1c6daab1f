package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func TestTheIssuersPagesWorkInABrowser(t *testing.T) {
	t.Parallel()
	posted := make(chan url.Values, 8)
	client := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/logo.svg" {
			w.Header().Set("Content-Type", "image/svg+xml")
			fmt.Fprint(w, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 8 8"><rect width="8" height="8" rx="2" fill="teal"/></svg>`)
		} else if r.Method == http.MethodPost && r.ParseForm() == nil {
			posted <- r.PostForm
			fmt.Fprint(w, "the client has its answer")
		}
	}))
	defer client.Close()
	s := start(t, caddyfile("backend local\nurl "+loginSite+strings.ReplaceAll(`
		oauth {
			scope notes/*.read "Read your notes"
			client notes {
				name "Team notes"
				description "Shared notebooks for every team"
				logo_url CLIENT/logo.svg
				home_url CLIENT/
				policy_url CLIENT/policy
				terms_url CLIENT/terms
				secret `+clientSecret+`
				redirect_uri CLIENT/callback
				grant_types authorization_code refresh_token device_code
			}
		}`, "CLIENT", client.URL), loginBlock))
	s.addUser("alice")
	issuer := s.fill(loginSite + "/oauth2")
	authorize := func(scope string) string {
		return issuer + "/authorize?" + visitor.Form(
			"client_id", "notes", "response_type", "code", "response_mode", "form_post", "redirect_uri", client.URL+"/callback", "scope", scope).Encode()
	}
	b := chromium(t)
	press := func(button string) url.Values {
		t.Helper()
		get(b, chromedp.Click(fmt.Sprintf(`//*[self::a or self::button][normalize-space()=%q]`, button)))
		eventually(t, "the page has posted itself to the client", func() bool {
			text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText")) // fails between two pages
			return err == nil && text == "the client has its answer"
		})
		return <-posted
	}

	b.open(authorize("openid")).shows("Team notes", "Privacy policy", "Terms").fits("client-login")
	if width := b.evaluate(`String(document.querySelector("main img").naturalWidth)`); width == "0" {
		t.Error("the login page did not load the logo")
	}
	if answer := press("Cancel"); answer.Get("error") != "access_denied" {
		t.Errorf("cancelling the login posted %v", answer)
	}
	b.open(authorize("openid profile")).logIn("alice", password).shows("Allow Team notes?", "See your name").fits("consent")
	if width := b.evaluate(`String(document.querySelector("main img").naturalWidth)`); width == "0" {
		t.Error("the logo was not loaded")
	}
	if answer := press("Accept"); !answer.Has("code") {
		t.Errorf("accepting posted %v", answer)
	}
	b.open(authorize("openid profile offline_access notes/team.read")).shows("It now also asks to", "(notes/team.read)", "already allowed").fits("consent-again")
	if answer := press("Cancel"); answer.Get("error") != "access_denied" {
		t.Errorf("cancelling posted %v", answer)
	}

	var device struct {
		UserCode string `json:"user_code"`
	}
	page := s.browser().Post(issuer+"/device_authorization", "client_id", "notes", "client_secret", clientSecret, "scope", "openid email")
	must(t, json.Unmarshal([]byte(page.Expect(200).Body), &device))
	b.open(issuer+"/device").submit("user_code", "BBBB-BBBB").shows("wrong or has expired").fits("device")
	b.submit("user_code", device.UserCode).shows(device.UserCode).fits("device-consent").click("Accept").shows("Device connected")

	b.open(s.fill(loginSite+"/.gatehouse/account")).shows("Team notes", "See your email address").fits("account-consents")

	b.open(authorize("openid") + "&redirect_uri=x").shows("repeated").fits("refused-request")
	b.open(issuer + "/logout?client_id=notes").shows("Team notes asks to log you out").fits("client-logout").click("Log out").shows("You are logged out")
}
