package engine

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

const addPasskeyURL = loginSite + "/.gatehouse/login?add=passkey"

// twoFactorRig gives alice an app and a passkey, and has a place that takes only passkeys.
func twoFactorRig(t *testing.T) (*rig, phone, visitor.Passkey) {
	r := newRig(t, withTOTP, withLoginSite)
	r.rules["/vault"] = &gate.Rule{SecondFactor: true, Methods: mfa.MethodsOf(mfa.Passkey)}
	r.reload(r.withRules)
	app, b := r.enrolled("alice")
	key := newPasskey()
	key.Answer(b.Open(addPasskeyURL)).Expect(200)
	r.wait(time.Minute)
	return r, app, key
}

func (r *rig) withApp(b *visitor.Browser, address string, app phone) *visitor.Page {
	r.wait(time.Minute)
	return b.Open(address).LogIn("alice", rightPassword).Submit("method", "totp").Submit("code", app.code())
}

func (r *rig) factorURL(method mfa.Method) string {
	factors, err := r.state.store.Factors(r.t.Context(), r.accountID("alice"))
	r.must(err)
	return ownPages + "/factor?id=" + factors[slices.IndexFunc(factors, func(f mfa.Factor) bool { return f.Method == method })].ID
}

func TestAnAppsCodeNeitherAddsNorRemovesAPasskey(t *testing.T) {
	for name, linksOnly := range map[string]bool{"enrolment at the first login": false, "enrolment by link": true} {
		t.Run(name, func(t *testing.T) {
			r, app, key := twoFactorRig(t)
			r.reload(func(c *Config) { c.Policy.LinksOnly = linksOnly })
			thief := r.browser()
			r.withApp(thief, wiki, app).Expect(200, "user=alice;")
			newPasskey().Answer(thief.Open(addPasskeyURL)).Expect(401)
			thief.Post(r.factorURL(mfa.Passkey), "remove", "1").Expect(200, "passkey")

			// Nor do recovery codes that the app has made, even once the app is gone.
			codes := thief.Post(ownPages+"/recovery-codes", "replace", "1").Expect(200).Texts("li")
			thief.Post(r.factorURL(mfa.TOTP), "remove", "1").Expect(200, "has been removed")
			page := r.browser().Open(addPasskeyURL).LogIn("alice", rightPassword)
			thief.Post(addPasskeyURL, "code", codes[0])
			newPasskey().Answer(thief.Open(addPasskeyURL)).Expect(401)
			if factors := r.count("factors WHERE method = 'passkey'"); factors != 1 {
				t.Fatalf("there are %d passkeys", factors)
			}
			r.must(r.Admin.Unlock(t.Context(), "test", "alice"))
			newPasskey().Answer(key.Answer(page)).Expect(200)
			if factors := r.count("factors WHERE method = 'passkey'"); factors != 2 {
				t.Errorf("the owner's passkey left %d passkeys", factors)
			}
		})
	}
}

func TestARecoveryCodeGainsNothingFromALaterStrongerSet(t *testing.T) {
	r, app, key := twoFactorRig(t)
	first := r.browser()
	r.withApp(first, wiki, app)
	codes := first.Post(ownPages+"/recovery-codes", "replace", "1").Expect(200).Texts("li")
	thief := r.browser()
	thief.Open(wiki).LogIn("alice", rightPassword).Submit("code", codes[0]).Expect(200, "user=alice;")

	owner := r.browser()
	key.Answer(owner.Open(wiki).LogIn("alice", rightPassword)).Expect(200, "user=alice;")
	owner.Post(ownPages+"/recovery-codes", "replace", "1").Expect(200)

	thief.Post(r.factorURL(mfa.Passkey), "remove", "1").Expect(200, "Use your passkey")
	newPasskey().Answer(thief.Open(addPasskeyURL)).Expect(401)
	r.expectCount("factors WHERE method = 'passkey'", 1)
}

func TestALinkAndAnAppReplaceALostPasskey(t *testing.T) {
	r, app, _ := twoFactorRig(t)
	link, err := r.Admin.EnrolmentLink(t.Context(), "test", "alice")
	r.must(err)
	owner := r.browser()
	newPasskey().Answer(r.withApp(owner, link, app)).Expect(200)
	owner.Open(wiki+"/vault").Expect(200, "user=alice;")
	thief := r.browser()
	r.withApp(thief, wiki, app)
	newPasskey().Answer(thief.Open(link)).Expect(401)
}

func TestWithEnrolmentLinksAnAppBuysNoPasskeyWhereOnlyPasskeysWillDo(t *testing.T) {
	r := newRig(t, withTOTP, withLoginSite)
	_, b := r.enrolled("alice")
	r.reload(r.withRules, func(c *Config) { c.Policy.LinksOnly = true })
	b.Open(addPasskeyURL).Expect(200)
	r.rules["/vault"] = &gate.Rule{SecondFactor: true, Methods: mfa.MethodsOf(mfa.Passkey)}
	b.Open(wiki+"/vault").Expect(403, "You need a link")
}

func TestRecoveryCodesThatATextMadeOpenNothingThatRefusesTexts(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	r.rules["/admin"] = &gate.Rule{SecondFactor: true, Methods: mfa.MethodsOf(mfa.TOTP, mfa.RecoveryCode)}
	b := r.browser()
	b.Open(wiki).LogIn("alice", rightPassword).Submit("code", n.code()).Expect(200, "user=alice;")
	codes := b.Post(wiki+"/.gatehouse/account/recovery-codes", "replace", "1").Expect(200).Texts("li")

	r.browser().Open(wiki+"/admin").LogIn("alice", rightPassword).Submit("code", codes[0]).Expect(200, "Set up your authenticator")
	r.wait(time.Minute)
	other := r.browser()
	other.Open(wiki).LogIn("alice", rightPassword).Submit("code", codes[1]).Expect(200, "user=alice;")
	other.Fetch(wiki + "/admin").Expect(401)
}

func TestANewLoginClaimsNoOldFactor(t *testing.T) {
	r := everyWayRig(t)
	r.rules["/admin"] = &gate.Rule{SecondFactor: true}
	b := r.loggedIn("alice")
	r.enrol(b.Open(wiki + "/admin"))
	r.wait(30 * time.Minute)
	b.StopAt = "/callback"
	code := r.answer(b.Open(authorizeURL("trusted", "prompt", "login")).LogIn("alice", rightPassword)).Get("code")
	claims := claimsIn(r.tokensIn(r.redeem("trusted", code)).ID)
	if !strings.Contains(claims, `"amr":["pwd"]`) || !strings.Contains(claims, "1fa") {
		t.Errorf("a password alone claims %s", claims)
	}
}

func TestAProvidersOldLoginAddsNoFactor(t *testing.T) {
	for _, address := range []string{loginSite + "/.gatehouse/login?add=totp", wiki + "/admin"} {
		t.Run(address, func(t *testing.T) {
			r := newRig(t, withLoginSite)
			r.rules["/admin"] = &gate.Rule{SecondFactor: true}
			p, b := r.addPartner("partner"), r.browser()
			page := p.logIn(b, address, engineer("auth_time", r.now().Add(-20*24*time.Hour).Unix()))
			r.expectAbsent(page, "otpauth")
			if address == wiki+"/admin" {
				address = page.Expect(200, "Log in again").URL.String()
			}
			p.logIn(b, address, engineer("auth_time", r.now().Unix())).Expect(200, "Set up your authenticator")
		})
	}
}

func TestRecoveryCodesAreNotLostToALoginThatFailsAfterEnrolment(t *testing.T) {
	r := newRig(t, withTOTP, vetoing(wiki, "staff"))
	page := r.try("alice", rightPassword)
	app := phone{rig: r, key: page.TOTPKey()}
	page.Submit("code", app.code()).Expect(401)
	if codes := r.count("recovery_codes"); codes != 0 {
		t.Errorf("%d codes work that were never shown", codes)
	}
	r.reload(func(c *Config) { c.Hooks = nil })
	for _, next := range []string{"recovery codes", "user=alice;"} {
		r.wait(time.Minute)
		r.try("alice", rightPassword).Submit("code", app.code()).Expect(200, next)
	}
}
