package engine

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func (r *rig) useIssuerTemplates(dir string) {
	look, err := portal.NewLook(portal.Branding{Templates: dir})
	r.must(err)
	r.reload(func(c *Config) { c.Console.Look = look })
}

func TestOnePageCanTakeTheLoginTheConsentAndFieldsForHooks(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite, withClients, func(c *Config) {
		c.Issuer.Hooks = []oauth.Hooks{{ValidateUser: func(_ context.Context, p *oauth.Properties) error { return p.Response.Set("ward", p.Form["ward"]) }}}
	})
	r.useIssuerTemplates("../../examples/login-with-consent")
	p, _ := r.enrolled("alice")
	b := r.browser()
	b.StopAt = callback
	page := b.Open(authorizeURL("other", "scope", "openid email")).Expect(200, "Log in to Other App", "See your email address")
	page = page.LogIn("alice", "wrong").LogIn("alice", "wrong").Expect(401, "That was attempt 2")
	page = page.Submit("username", "alice", "password", rightPassword, "p_ward", "3 West").Submit("code", p.code())
	r.redeem("other", r.answer(page).Get("code")).Expect(200, `"ward":"3 West"`)
	r.code(b, "other", "scope", "openid email") // the consent is remembered
}

func TestTheConsentPageCanBeReplaced(t *testing.T) {
	r, dir := newRig(t, withLoginSite, withClients), t.TempDir()
	r.must(os.WriteFile(filepath.Join(dir, "consent.html"), []byte(`{{define "title"}}Share with {{.Client.Name}}{{end}}{{define "body"}}
		{{range .New}}<p>new: {{.Name}}</p>{{end}}{{range .Granted}}<p>old: {{.Name}}</p>{{end}}
		<form method="post" action="{{.Action}}">{{range $name, $value := .Fields}}<input type="hidden" name="{{$name}}" value="{{$value}}">{{end}}
		<button name="decision" value="accept">Yes</button></form>{{end}}`), 0o600))
	r.useIssuerTemplates(dir)
	b := r.loggedIn("alice")
	b.StopAt = callback
	r.answer(b.Open(authorizeURL("other")).Expect(200, "Share with Other App", "new: openid").Submit("decision", "accept"))
	b.Open(authorizeURL("other", "scope", "openid email")).Expect(200, "new: email", "old: openid")
}

func TestTheAccountPageRevokesOneUsersConsentWithItsTokens(t *testing.T) {
	r := newRig(t, withLoginSite, withClients)
	alice := r.loggedIn("alice")
	hers, his := r.offline(alice), r.offline(r.loggedIn("bob"))
	r.userinfo(hers.Access).Expect(200)
	const account, listed = loginSite + "/.gatehouse/account", "Keep this access after you log out"
	alice.Open(account).Expect(200, listed)
	if page := alice.Post(account, "revoke_client", "trusted").Expect(200); strings.Contains(page.Body, listed) {
		t.Error("the client is still listed")
	}
	r.userinfo(hers.Access).Expect(401)
	r.refresh(hers.Refresh).Expect(400)
	r.refresh(his.Refresh).Expect(200)
	if r.count("audit WHERE kind = 'consent_revoked' AND application = 'client:trusted'") != 1 {
		t.Error("it was not audited")
	}
}
