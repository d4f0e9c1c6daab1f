package engine

import (
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func TestTokensSayHowTheUserProvedThemselves(t *testing.T) {
	for name, c := range map[string]struct {
		logIn    func(*rig, *visitor.Browser)
		amr, acr string
	}{
		"password": {func(r *rig, b *visitor.Browser) {
			r.reload(func(c *Config) { c.Policy.Everyone = false })
			b.Open(wiki).LogIn("alice", rightPassword)
		}, `"pwd"`, session.OneFactorACR},
		"recovery code": {func(r *rig, b *visitor.Browser) {
			p, _ := r.enrolled("alice")
			b.Open(wiki).LogIn("alice", rightPassword).Submit("code", p.recovery[0])
		}, `"pwd","otp","mfa"`, session.TwoFactorACR},
		"text": {func(r *rig, b *visitor.Browser) {
			n := new(network)
			r.reload(func(c *Config) { c.Policy.Methods, c.Texts.Sender = mfa.MethodsOf(mfa.SMS), n })
			r.setNumber(aliceNumber)
			b.Open(wiki).LogIn("alice", rightPassword).Submit("code", n.code())
		}, `"pwd","sms","mfa"`, session.TwoFactorACR},
		"passkey": {func(_ *rig, b *visitor.Browser) {
			newPasskey().Answer(b.Open(wiki).LogIn("alice", rightPassword).Submit("method", "passkey"))
		}, `"pwd","pop","mfa"`, session.TwoFactorACR},
		"trusted browser": {func(r *rig, b *visitor.Browser) {
			r.reload(func(c *Config) { c.Policy.TrustLife = time.Hour })
			p, _ := r.enrolled("alice")
			b.Open(wiki).LogIn("alice", rightPassword).Submit("code", p.code(), "trust", "1")
			b.Open(loginSite + "/.gatehouse/logout").Submit()
			b.Open(wiki).LogIn("alice", rightPassword)
		}, `"pwd","mfa"`, session.TwoFactorACR},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withTOTP, withLoginSite, withClients)
			b := r.browser()
			c.logIn(r, b)
			claims := claimsIn(r.tokensIn(r.redeem("trusted", r.code(b, "trusted", "scope", "openid"))).ID)
			if !strings.Contains(claims, `"amr":[`+c.amr+`]`) || !strings.Contains(claims, `"acr":"`+c.acr+`"`) {
				t.Errorf("the ID token holds %s, want %s and %s", claims, c.amr, c.acr)
			}
		})
	}
}
