package provider_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
)

var byGroups = provider.Mapping{Anyone: true, Roles: []provider.RoleRule{
	{Condition: provider.Condition{Claim: "groups", Values: []string{"ext"}}, Roles: []string{"contractors"}},
}}

func membership(user delegate.Properties) string {
	switch {
	case slices.Contains(user.UnknownRoles, "contractors"):
		return "unknown"
	case slices.Contains(user.Roles, "contractors"):
		return "in"
	}
	return "out"
}

func TestGroupsThatAreNotToldAreUnknown(t *testing.T) {
	r := newRig(t, byGroups)
	overflow, sources := claims{"groups": "src1"}, claims{"_claim_sources": claims{"src1": claims{"endpoint": r.Issuer + "/groups"}}}
	for _, c := range []struct {
		said         claims
		login, token string
	}{
		{claims{"groups": []string{"ext"}}, "in", "in"},
		{claims{"groups": []string{"eng"}}, "out", "out"},
		{claims{"groups": []string{}}, "out", "out"},
		{claims{}, "out", "unknown"},
		{claims{"_claim_names": overflow}, "unknown", "unknown"},
		{claims{"_claim_names": overflow, "groups": []string{}}, "unknown", "unknown"},
		{claims{"_claim_names": claims{"address": "src1"}, "groups": []string{}}, "out", "out"},
		{claims{"hasgroups": true}, "unknown", "unknown"},
		{claims{"hasgroups": true, "groups": []string{"ext"}}, "in", "in"},
		{claims{"groups": claims{"ext": true}}, "unknown", "unknown"},
		{claims{"groups": []claims{{"name": "ext"}}}, "unknown", "unknown"},
		{claims{"groups": []string{"\xe9xt"}}, "unknown", "unknown"},
	} {
		maps.Copy(c.said, sources)
		if v, err := r.logIn(time.Time{}, c.said); err != nil || membership(v.User) != c.login {
			t.Errorf("a login with %v: got %+v, %v", c.said, v.User, err)
		}
		token, err := r.VerifyToken(t.Context(), r.issuer.Sign("at+jwt", claims{"aud": api}, c.said), api)
		if err != nil || membership(token.Vouched.User) != c.token {
			t.Errorf("a token with %v: got %+v, %v", c.said, token.Vouched, err)
		}
	}

	r.issuer.SetUserinfo(claims{"sub": "1", "groups": []string{"eng"}})
	if v, err := r.logIn(time.Time{}, claims{"_claim_names": overflow, "_claim_sources": sources["_claim_sources"], "hasgroups": true}); err != nil || membership(v.User) != "out" {
		t.Errorf("with the groups in userinfo: got %+v, %v", v.User, err)
	}
}

func TestAUserWhoTakesAScopeOutOfTheLinkHasUnknownRoles(t *testing.T) {
	r := newRig(t, byGroups)
	r.Scopes = []string{"openid", "profile", "groups"}
	for _, c := range []struct {
		removed string
		said    claims
		want    string
	}{
		{"", nil, "out"},
		{"+groups", nil, "unknown"},
		{"+profile", nil, "unknown"},
		{"+profile", claims{"name": "Ann"}, "out"},
	} {
		link, login := r.leave(time.Time{})
		v, err := r.Redeem(t.Context(), login, r.issuer.Answer(strings.Replace(link, c.removed, "", 1), c.said).Query())
		if err != nil || membership(v.User) != c.want {
			t.Errorf("without %q: got %+v, %v", c.removed, v.User, err)
		}
	}
}
