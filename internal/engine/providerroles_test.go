package engine

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func TestGroupsThatAProviderDidNotTellPassNoDenyRule(t *testing.T) {
	r := newRig(t, withLoginSite)
	p := r.addPartner("partner")
	r.reload(func(c *Config) { c.Providers[0].Anyone = true })
	bearer := []gate.Bearer{{Provider: "partner"}}
	r.rules["/"] = &gate.Rule{Bearers: bearer}
	r.rules["/w"] = &gate.Rule{Bearers: bearer, Deny: gate.NewPeople(nil, []string{"editors"})}

	token := func(groups any) string {
		return "Bearer " + p.Sign("at+jwt", providerClaims{"aud": wiki}, engineer("groups", groups))
	}
	r.call(wiki+"/w", token([]string{"sales"})).Expect(200)
	r.call(wiki+"/w", token([]string{"eng"})).Expect(403)
	r.call(wiki+"/w", token(nil)).Expect(503)
	r.call(wiki, token(nil)).Expect(200)

	b := r.browser()
	p.logIn(b, wiki, engineer("groups", nil, "hasgroups", true)).Expect(200)
	b.Open(wiki + "/w").Expect(503)
	p.logIn(r.browser(), wiki+"/w", engineer("groups", nil)).Expect(200)
}
