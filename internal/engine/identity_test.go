package engine

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func TestHeadersTakeTheFormThatTheApplicationWants(t *testing.T) {
	r := newRig(t)
	r.users.edit("1", func(u *fakeUser) {
		u.FullName, u.Roles = "Zoë 测试 100%", []string{"ci-a|b", "CI-é,x", "payroll"}
		u.Attributes = map[string][]string{"sites": {"Köln", "a|b\r\n"}}
	})
	shown := &gate.Presentation{Separator: "|", OnlyRoles: []string{"ci-*"}, Fields: []gate.Field{
		{Header: "Roles", Fact: gate.Roles}, {Header: "Ascii-Roles", Fact: gate.Roles, Encoding: "percent"},
		{Header: "Sites", Fact: gate.Attribute, Attribute: "sites", Encoding: "latin1"}, {Header: "Absent", Fact: gate.Attribute, Attribute: "x"},
	}}
	for _, encoding := range []gate.Encoding{"utf8", "percent", "base64", "mime", "latin1"} {
		shown.Fields = append(shown.Fields, gate.Field{Header: http.CanonicalHeaderKey(string(encoding)), Fact: gate.Name, Encoding: encoding})
	}
	b := r.loggedIn("alice")
	// Only the middle one of three rules says how.
	r.rules["/a"], r.rules["/ab"] = &gate.Rule{Presentation: shown, Allow: gate.NewPeople(nil, []string{"payroll"})}, &gate.Rule{}
	page := b.Fetch(wiki + "/ab").Expect(200)
	for name, want := range map[string]string{
		"Roles": "CI-é,x|ci-a%7Cb", "Ascii-Roles": "CI-%C3%A9,x|ci-a%7Cb", "Sites": "K\xf6ln|a%7Cb%0D%0A", "Absent": "", "Remote-Groups": "",
		"Utf8": "Zoë 测试 100%", "Percent": "Zo%C3%AB %E6%B5%8B%E8%AF%95 100%25", "Base64": "Wm/DqyDmtYvor5UgMTAwJQ==",
		"Mime": "=?utf-8?b?Wm/DqyDmtYvor5UgMTAwJQ==?=", "Latin1": "Zo\xeb %E6%B5%8B%E8%AF%95 100%25",
	} {
		if got := page.Header.Get("Got-" + name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func TestOldApplicationGetsADerivedPassword(t *testing.T) {
	r := newRig(t)
	r.rules["/"] = &gate.Rule{Basic: true, Presentation: &gate.Presentation{BasicSecret: "key"}}
	// From: printf alice | openssl dgst -sha256 -hmac key
	want := basic("alice", "76fb55e929c06b97b01c35950ee5f72fe415b15ed3a7356c39e709906dbb5c45")
	for _, page := range []*visitor.Page{r.call(wiki, basic("alice", rightPassword)), r.try("alice", rightPassword)} {
		if got := page.Header.Get("Got-Authorization"); got != want {
			t.Errorf("the application got %q, want %q", got, want)
		}
	}
	public, err := gate.ParsePattern("/open")
	r.must(err)
	r.rules["/"].Public, r.rules["/"].Basic = []gate.Pattern{public}, false
	if got := r.call(wiki+"/open", want).Expect(200).Header.Get("Got-Authorization"); got != "" {
		t.Errorf("a visitor's own %q reached the application", got)
	}
}

func TestAssertionVerifiesForItsApplicationAloneAndIsNoAccessToken(t *testing.T) {
	r := newRig(t, withLoginSite)
	r.rules["/"] = &gate.Rule{Bearers: []gate.Bearer{{}}, Presentation: &gate.Presentation{AssertionHeader: "Assertion", OnlyRoles: []string{"staff"}}}
	b := r.browser()
	first := b.Open(wiki).LogIn("alice", rightPassword).Header.Get("Got-Assertion")

	ctx := oidc.ClientContext(t.Context(), &http.Client{Transport: r.transport("192.0.2.9")})
	found, err := oidc.NewProvider(ctx, issuer)
	r.must(err)
	verify := func(audience, token string) (*oidc.IDToken, error) {
		return found.Verifier(&oidc.Config{ClientID: audience, Now: r.now}).Verify(ctx, token)
	}
	token, err := verify(wiki, first)
	r.must(err)
	var claims struct{ Groups []string }
	if r.must(token.Claims(&claims)); token.Subject != r.accountID("alice") || !slices.Equal(claims.Groups, []string{"staff"}) {
		t.Errorf("the assertion holds %+v and %+v", token, claims)
	}
	if _, err := verify(wiki, b.Open(crm).Header.Get("Got-Assertion")); err == nil {
		t.Error("another application's assertion passes")
	}
	r.call(wiki, "Bearer "+first).Expect(401)
	r.userinfo(first).Expect(401)

	r.wait(59 * time.Second)
	if b.Fetch(wiki).Header.Get("Got-Assertion") != first {
		t.Error("the assertion was signed again at once")
	}
	r.wait(62 * time.Second)
	_, oldErr := verify(wiki, first)
	if _, err := verify(wiki, b.Fetch(wiki).Header.Get("Got-Assertion")); err != nil || oldErr == nil {
		t.Errorf("after two minutes the new one gives %v and the old one %v", err, oldErr)
	}
	withdrawn := b.Fetch(wiki).Header.Get("Got-Assertion")
	r.must(r.issuer.RotateKeys(t.Context(), oauth.RotateEmergency))
	if b.Fetch(wiki).Expect(200).Header.Get("Got-Assertion") == withdrawn {
		t.Error("an assertion outlived its key")
	}
}

func TestOpenRequestIsHeldToItsRules(t *testing.T) {
	for name, c := range map[string]struct {
		change           func(*rig, *visitor.Browser)
		stream, download bool
	}{
		"nothing": {func(r *rig, _ *visitor.Browser) { r.wait(10 * time.Minute) }, true, true},
		"max_age": {func(r *rig, _ *visitor.Browser) { r.wait(11 * time.Minute) }, false, true},
		"idle":    {func(r *rig, _ *visitor.Browser) { r.wait(time.Hour) }, false, false},
		"logout":  {func(_ *rig, b *visitor.Browser) { b.Post(wiki + "/.gatehouse/logout") }, false, false},
		"outage":  {func(r *rig, _ *visitor.Browser) { r.users.setDown(true); r.wait(35 * time.Minute) }, false, false},
		"lost role": {func(r *rig, _ *visitor.Browser) {
			r.users.edit("1", func(u *fakeUser) { u.Roles = nil })
			r.wait(5 * time.Minute)
		}, false, false},
		"disabled": {func(r *rig, _ *visitor.Browser) {
			r.users.edit("1", func(u *fakeUser) { u.refusal = delegate.AccountDisabled })
			r.wait(5 * time.Minute)
		}, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			b := r.loggedIn("alice")
			request, recorder := httptest.NewRequest(http.MethodGet, wiki, nil), httptest.NewRecorder()
			for _, cookie := range b.Cookies(wiki) {
				request.AddCookie(cookie)
			}
			var decision gate.Decision
			req := &site.Request{URL: request.URL}
			rule := &gate.Rule{Allow: gate.NewPeople(nil, []string{"staff"}), MaxAge: 10 * time.Minute}
			if !r.Gate.Receive(recorder, request, req) || r.Gate.Decide(recorder, request, req, rule, &decision, "/") != gate.Admitted {
				t.Fatal("the request was not admitted")
			}
			c.change(r, b)
			if stream, download := r.Gate.StillAdmits(t.Context(), &decision, true), r.Gate.StillAdmits(t.Context(), &decision, false); stream != c.stream || download != c.download {
				t.Errorf("a stream goes on: %t; a download: %t", stream, download)
			}
		})
	}
}
