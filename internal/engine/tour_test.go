package engine

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/html"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

const builtInTemplates = "../web/portal/templates"

// tour takes users through every page and the usual refusals, and keeps what they
// were shown. It goes by statuses and field names, so it works in any language and
// with any templates. A new page needs a step here.
type tour struct {
	*rig
	words *messages.Localizer
	phone *network
	shown []shownResponse
}

type shownResponse struct {
	address, body string
	isPage        bool
}

// takeTour uses the built-in templates if the directory is "".
func takeTour(t *testing.T, words *messages.Localizer, templates string) *tour {
	look, err := portal.NewLook(portal.Branding{Templates: templates, HelpURL: "https://help.example"})
	if err != nil {
		t.Fatal(err)
	}
	tr := &tour{words: words, phone: new(network)}
	tr.rig = everyWayRig(t, withConsole, func(c *Config) {
		c.Console.Look, c.OfferSetup = look, true
		c.Policy.Methods, c.Policy.TrustLife = mfa.MethodsOf(mfa.TOTP, mfa.Passkey, mfa.SMS), 30*24*time.Hour
		c.Texts.Sender, c.Texts.Region, c.Texts.SelfRegister = tr.phone, "US", true
		c.Issuer.Clients[1].HomePage = "https://client.example"
	})
	tr.rules["/members"] = &gate.Rule{Basic: true, Allow: gate.NewPeople([]string{"nobody"}, nil)}

	tr.firstAdministrator()
	tr.passwords()
	tr.refusals()
	tr.clients()
	tr.provider()
	tr.secondFactors()
	tr.expectEveryTemplate()
	return tr
}

func (tr *tour) browser() *visitor.Browser {
	engine := tr.transport("192.0.2.1")
	b := visitor.New(tr.t, transport(func(sent *http.Request) (*http.Response, error) {
		response, err := engine.RoundTrip(sent.WithContext(messages.NewContext(sent.Context(), tr.words)))
		if err != nil {
			return nil, err
		}
		body, err := io.ReadAll(response.Body)
		response.Body = io.NopCloser(bytes.NewReader(body))
		if len(body) > 0 && !bytes.HasPrefix(body, []byte("application: ")) {
			isPage := strings.HasPrefix(response.Header.Get("Content-Type"), "text/html")
			tr.shown = append(tr.shown, shownResponse{sent.Method + " " + sent.URL.Path, string(body), isPage})
		}
		return response, err
	}))
	b.Header.Set("User-Agent", "Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0")
	return b
}

func (tr *tour) logIn(username string) *visitor.Browser {
	b := tr.browser()
	b.Open(wiki).LogIn(username, rightPassword).Expect(200, "user="+username+";")
	return b
}

func submitNewPassword(page *visitor.Page, password, again string, more ...string) *visitor.Page {
	return page.Submit(append(more, "new_password", password, "confirm_password", again)...)
}

func (tr *tour) firstAdministrator() {
	link, err := tr.Admin.SetupLink(tr.t.Context())
	tr.must(err)
	b := tr.browser()
	page := b.Open(link).Expect(200)
	submitNewPassword(page, rightPassword, "different", "username", "root").Expect(422)
	submitNewPassword(page, "short", "short", "username", "root").Expect(422)
	submitNewPassword(page, rightPassword, rightPassword, "username", "root", "email", "root").Expect(422)
	submitNewPassword(page, rightPassword, rightPassword, "username", "root").Expect(200).LogIn("root", rightPassword).Expect(200)
	b.Open(link).Expect(404)

	page = b.Open(ownPages + "/password").Expect(200)
	submitNewPassword(page, "short", "short", "password", rightPassword).Expect(422)
	submitNewPassword(page, "password1", "password1", "password", rightPassword).Expect(422)
}

func (tr *tour) passwords() {
	const changed = "another long one"
	tr.users.edit("2", func(u *fakeUser) { u.mustChange = true })
	b := tr.browser()
	page := b.Open(wiki).LogIn("bob", "wrong").Expect(401).LogIn("bob", rightPassword).Expect(200)
	page = submitNewPassword(page, changed, "different").Expect(422)
	page = submitNewPassword(page, rightPassword, rightPassword).Expect(422)
	submitNewPassword(page, changed, changed).Expect(200, "user=bob;")

	page = b.Open(ownPages + "/password").Expect(200)
	submitNewPassword(page, rightPassword, rightPassword, "password", "wrong").Expect(422)
	submitNewPassword(page, rightPassword, rightPassword, "password", changed).Expect(200)

	page = b.Open(ownPages + "/token").Expect(200)
	page.Submit("name", "", "application", wiki, "days", "30").Expect(422)
	page.Submit("name", "laptop", "application", wiki, "days", "30").Expect(200, "gatehouse_pat_")
	b.Post(ownPages+"/recovery-codes", "replace", "1").Expect(422)
	b.Open(ownPages).Expect(200, "laptop").Submit("end", "others").Expect(200)
	b.Open(wiki + "/.gatehouse/logout").Expect(200).Submit().Expect(200)
}

func (tr *tour) refusals() {
	const login = loginSite + "/.gatehouse/login"
	b := tr.browser()
	b.Open(loginSite + "/.gatehouse/nothing").Expect(404)
	b.Send(http.MethodPut, login, nil, "Accept", "text/html").Expect(405)
	b.Send(http.MethodPost, login, url.Values{}, "Sec-Fetch-Site", "cross-site", "Accept", "text/html").Expect(403)
	b.Post(login, "username", strings.Repeat("x", 40_000)).Expect(413)
	b.Post(login, "code", "123456").Expect(401)
	b.Post(wiki).Expect(401)
	b.Open(wiki + "/.gatehouse/ticket?retry=1").Expect(400)
	b.Open("https://unnamed.example").Expect(500)
	tr.browser().Open(login + "?cookie_check").Expect(400)

	b.Open(login + "?unsent").Expect(401)
	b.Send(http.MethodPost, login, url.Values{}, "Origin", "null", "Accept", "text/html").Expect(403)
	b.Send(http.MethodGet, login, nil, "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "iframe").Expect(403)
	tr.browser().Send(http.MethodGet, login, nil, "Accept", "text/html", "Upgrade-Insecure-Requests", "1", "Via", "1.1 proxy").Expect(200)

	b.Fetch(wiki).Expect(401)
	b.Send(http.MethodGet, wiki, nil, "Authorization", "Bearer wrong").Expect(401)
	b.Send(http.MethodGet, wiki, nil, "Authorization", basic("bob", "wrong")).Expect(401)
	b.Send(http.MethodGet, wiki+"/members", nil, "Authorization", basic("bob", rightPassword)).Expect(403)
	tr.logIn("bob").Open(wiki + "/members").Expect(403)

	tr.users.setDown(true)
	b.Open(wiki).LogIn("bob", rightPassword).Expect(503)
	b.Send(http.MethodGet, wiki, nil, "Authorization", basic("alice", rightPassword)).Expect(503)
	tr.users.setDown(false)
	tr.wait(time.Minute)
}

func (tr *tour) clients() {
	b := tr.browser()
	b.StopAt = callback
	b.Open(authorizeURL("other")).LogIn("bob", rightPassword).Expect(200).Submit("decision", "accept").Expect(303)
	b.Open(authorizeURL("other", "scope", "openid email")).Expect(200).Submit("decision", "cancel").Expect(303)
	b.Open(authorizeURL("trusted", "scope", "openid profile read", "resource", wiki, "response_mode", "form_post")).Expect(200, `name="code"`)
	b.Post(issuer+"/consent", "flow", "stale", "decision", "accept").Expect(400)

	page := b.Open(issuer+"/device").Submit("user_code", "0000").Expect(400)
	for _, decision := range []string{"accept", "cancel"} {
		var device struct {
			UserCode string `json:"user_code"`
		}
		tr.must(json.Unmarshal([]byte(tr.asTrusted("/device_authorization", "scope", "openid phone address groups offline_access").Body), &device))
		page.Submit("user_code", device.UserCode).Expect(200, device.UserCode).Submit("decision", decision).Expect(200)
	}
	b.Open(ownPages).Expect(200, "Other App").Submit("revoke_client", "other").Expect(200)
	b.Open(issuer + "/logout?client_id=other").Expect(200).Submit().Expect(200)
}

func (tr *tour) provider() {
	partner := tr.addPartner("partner")
	b := tr.browser()
	b.Open(loginSite + "/.gatehouse/callback/partner").Expect(400)
	partner.logIn(b, wiki, engineer("groups", []string{"sales"})).Expect(401)
	partner.logIn(b, wiki, engineer()).Expect(200, "user=alice@partner;")
	b.Open(ownPages).Expect(200)
}

func (tr *tour) secondFactors() {
	b := tr.logIn("alice")
	add := func(method mfa.Method) *visitor.Page {
		return b.Open(loginSite + "/.gatehouse/login?next=%2F.gatehouse%2Faccount%3Fdone%3Dadded&add=" + string(method)).Expect(200)
	}
	page := add(mfa.TOTP)
	app := phone{rig: tr.rig, key: page.TOTPKey()}
	page = page.Submit("code", app.wrongCode()).Expect(401).Submit("code", app.code()).Expect(200)
	recoveryCodes := page.Texts("li")
	page.Submit().Expect(200)

	page = add(mfa.SMS).Submit("phone", "12").Expect(422)
	tr.phone.failure = errors.New("the gateway is down")
	page = page.Submit("phone", aliceNumber).Expect(200)
	tr.phone.failure = nil
	page = page.Submit("resend", "1").Submit("resend", "1").Submit("code", "0").Expect(401)
	page.Submit("code", tr.phone.code()).Expect(200)

	key := newPasskey()
	key.Answer(add(mfa.Passkey)).Expect(200)
	tr.wait(90 * time.Second)
	tr.reload(withTOTP)

	b = tr.browser()
	page = b.Open(wiki).LogIn("alice", rightPassword).SendCredential("[").Expect(401)
	page = page.Submit("method", string(mfa.SMS)).Expect(200).Submit("method", string(mfa.TOTP))
	page.Submit("code", app.wrongCode()).Expect(401).Submit("code", app.code(), "trust", "1").Expect(200, "user=alice;")
	tr.browser().Open(wiki).LogIn("alice", rightPassword).Submit("method", string(mfa.RecoveryCode)).Submit("code", recoveryCodes[0]).Expect(200, "user=alice;")

	b = tr.browser()
	key.Answer(b.Open(ownPages).LogIn("alice", rightPassword)).Expect(200)
	b.Open(ownPages+"/recovery-codes").Expect(200).Submit("replace", "1").Expect(200).Submit().Expect(200)
	page = b.Open(tr.factorURL(mfa.TOTP)).Expect(200)
	page.Submit("name", " ").Expect(422)
	page.Submit("remove", "1").Expect(200)
}

var pageName = regexp.MustCompile(`<body data-page="([^"]+)"`)

func (tr *tour) expectEveryTemplate() {
	reached := map[string]bool{"layout.html": true}
	for _, response := range tr.shown {
		if match := pageName.FindStringSubmatch(response.body); match != nil {
			reached[match[1]+".html"] = true
		}
	}
	names, err := fs.Glob(os.DirFS(builtInTemplates), "*.html")
	if err != nil || len(names) == 0 {
		tr.t.Fatalf("%s holds no templates: %v", builtInTemplates, err)
	}
	for _, name := range names {
		if !reached[name] {
			tr.t.Errorf("the tour does not reach %s", name)
		}
	}
}

// texts returns all that a user can read or hear in a response, other than keys and codes.
func (s shownResponse) texts(t *testing.T) (texts []string) {
	if !s.isPage {
		return []string{s.body}
	}
	document, err := html.Parse(strings.NewReader(s.body))
	if err != nil {
		t.Fatal(err)
	}
	for node := range document.Descendants() {
		if text := strings.TrimSpace(node.Data); node.Type == html.TextNode && text != "" && !isCode(node) {
			texts = append(texts, noscriptTags.ReplaceAllString(text, ""))
		}
		for _, attribute := range node.Attr {
			texts = append(texts, textsIn(t, attribute)...)
		}
	}
	return texts
}

// noscriptTags is needed because the parser takes the content of <noscript> for text.
var noscriptTags = regexp.MustCompile(`</?(p|button)\b[^>]*>`)

func isCode(text *html.Node) bool {
	for element := range text.Ancestors() {
		monospaced := slices.ContainsFunc(element.Attr, func(a html.Attribute) bool {
			return a.Key == "class" && slices.Contains(strings.Fields(a.Val), "mono")
		})
		if monospaced || element.Data == "script" {
			return true
		}
	}
	return false
}

func textsIn(t *testing.T, attribute html.Attribute) (texts []string) {
	if encoded, ok := strings.CutPrefix(attribute.Val, "data:text/plain;charset=utf-8;base64,"); ok {
		file, err := base64.StdEncoding.DecodeString(encoded)
		if err != nil {
			t.Fatal(err)
		}
		heading, _, _ := strings.Cut(string(file), "\r\n")
		return []string{heading}
	}
	if _, fragment, ok := strings.Cut(attribute.Val, "script.js#"); ok {
		sentences, err := url.ParseQuery(fragment)
		if err != nil {
			t.Fatal(err)
		}
		for _, values := range sentences {
			texts = append(texts, values...)
		}
	}
	if slices.Contains([]string{"alt", "title", "placeholder", "aria-label"}, attribute.Key) {
		texts = append(texts, attribute.Val)
	}
	return texts
}
