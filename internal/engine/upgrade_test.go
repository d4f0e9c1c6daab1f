package engine

import (
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func TestWithEnrolmentLinksATextBuysNothingBetterThanItself(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	r.rules["/admin"] = &gate.Rule{SecondFactor: true, Methods: mfa.MethodsOf(mfa.TOTP, mfa.RecoveryCode)}
	r.reload(withLoginSite)
	thief := r.browser()
	thief.Open(wiki).LogIn("alice", rightPassword).Submit("code", n.code()).Expect(200, "user=alice;")
	r.reload(func(c *Config) { c.Policy.LinksOnly = true })

	for _, address := range []string{wiki + "/admin", loginSite + "/.gatehouse/login?add=totp"} {
		r.expectAbsent(thief.Open(address), "otpauth", "user=alice;")
		r.expectAudit("login_refused alice access_denied the user has no app or passkey")
	}
	thief.Post(loginSite+"/.gatehouse/account/recovery-codes", "replace", "1").Expect(422, "a passkey first")
	if codes := r.count("recovery_codes"); codes != 0 {
		t.Errorf("a text bought %d recovery codes", codes)
	}

	r.wait(time.Minute)
	link, err := r.Admin.EnrolmentLink(t.Context(), "test", "alice")
	r.must(err)
	owner := r.browser()
	r.enrol(owner.Open(link).LogIn("alice", rightPassword).Submit("code", n.code()))
	owner.Open(wiki+"/admin").Expect(200, "user=alice;")
	if left := r.count("enrolment_links WHERE hash IS NOT NULL"); left != 0 {
		t.Error("the link was not spent")
	}
}
