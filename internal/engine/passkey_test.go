package engine

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func newPasskey() visitor.Passkey { return visitor.NewPasskey(loginSite, "login.example.com") }

// passkeyRig has a passkey for alice. Its function logs a user in as far as theirs.
func passkeyRig(t *testing.T) (*rig, visitor.Passkey, func(*visitor.Browser, string) *visitor.Page) {
	r := newRig(t, withTOTP, withLoginSite, func(c *Config) { c.Policy.Methods = mfa.MethodsOf(mfa.Passkey) })
	logIn := func(b *visitor.Browser, user string) *visitor.Page { return b.Open(wiki).LogIn(user, rightPassword) }
	key := newPasskey()
	key.Answer(logIn(r.browser(), "alice")).Expect(200, "recovery codes")
	return r, key, logIn
}

func TestPasskeyAnswerHoldsOnlyForItsUserSiteAndChallenge(t *testing.T) {
	r, key, logIn := passkeyRig(t)
	bobs := newPasskey()
	bobs.Answer(logIn(r.browser(), "bob")).Expect(200, "recovery codes")
	forged, foreign, otherParty, untouched := key, key, key, key
	forged.Key, foreign.Origin, otherParty.Party, untouched.Flags = bobs.Key, wiki, "example.com", 0

	page := logIn(r.browser(), "alice")
	for name, credential := range map[string]string{
		"another user's": bobs.Credential(page), "forged": forged.Credential(page), "foreign": foreign.Credential(page),
		"another party's": otherParty.Credential(page), "untouched": untouched.Credential(page),
		"another login's": key.Credential(logIn(r.browser(), "alice")), "garbled": "[",
	} {
		if got := page.SendCredential(credential); got.Status != 401 {
			t.Errorf("an answer that is %s got status %d", name, got.Status)
		}
		r.expectAudit("login_refused alice invalid_credentials the passkey was not accepted")
		r.must(r.Admin.Unlock(t.Context(), "test", "alice"))
	}
	key.Answer(page).Expect(200, "user=alice;")
	r.expectAudit("login alice password, passkey")
}

func TestPasskeyWithNoCounterWorksOnceAmongParallelRequests(t *testing.T) {
	r, key, logIn := passkeyRig(t)
	b := r.browser()
	page := logIn(b, "alice")
	credential, before := key.Credential(page), r.count("sessions")
	copies := make([]*visitor.Browser, 50)
	for i := range copies {
		copies[i] = b.Clone(wiki, loginSite)
	}
	worked := together(50, func(i int) bool { return copies[i].Post(page.URL.String(), "credential", credential).Status == 200 })
	if opened := r.count("sessions") - before; worked != 1 || opened != 1 {
		t.Errorf("the answer worked %d times, and opened %d sessions", worked, opened)
	}
}

func TestPasskeyWorksAfterItsBackupFlagsHaveChanged(t *testing.T) {
	const eligible, backedUp = 0x08, 0x10
	r, key, logIn := passkeyRig(t)
	synced := key
	synced.Flags |= eligible | backedUp
	synced.Answer(logIn(r.browser(), "alice")).Expect(200, "user=alice;")

	synced.ID = []byte("bob's")
	synced.Answer(logIn(r.browser(), "bob")).Expect(200, "recovery codes")
	synced.Flags = key.Flags
	synced.Answer(logIn(r.browser(), "bob")).Expect(200, "user=bob;")
}

func TestPasskeyWorksUnderEveryHostName(t *testing.T) {
	for _, host := range []string{"login", "my_login.corp", "-login-.corp", "ab--login.corp", "login.example.com."} {
		t.Run(host, func(t *testing.T) {
			r := newRig(t, withTOTP, func(c *Config) {
				c.Policy.Methods = mfa.MethodsOf(mfa.Passkey)
				c.Sites, _ = site.NewSites(site.Origin("https://"+host), []site.Origin{wiki}, false)
			})
			key := visitor.NewPasskey("https://"+host, host)
			key.Answer(r.browser().Open(wiki).LogIn("alice", rightPassword).Expect(200, `"id":"`+host+`"`)).Expect(200, "recovery codes")
			key.Answer(r.browser().Open(wiki).LogIn("alice", rightPassword).Expect(200, `"rpId":"`+host+`"`)).Expect(200, "user=alice;")
		})
	}
}
