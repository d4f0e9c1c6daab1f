package engine

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/providertest"
)

func (d *doorRun) configureProvider(c *Config) {
	mapping := provider.Mapping{Anyone: !d.m.staffOnly, UsernameClaim: "upn"}
	for _, name := range doorRoleNames {
		mapping.Roles = append(mapping.Roles, provider.RoleRule{Condition: provider.Condition{Claim: name, Values: []string{"yes"}}, Roles: []string{name}})
	}
	if d.m.staffOnly {
		mapping.Claims = []provider.Condition{{Claim: "staff", Values: []string{"yes"}}}
	}
	c.Providers = []*provider.Provider{d.provider.Provider(doorProvider, mapping)}
}

// refreshAtProvider runs while the test waits for an answer.
func (d *doorRun) refreshAtProvider(sid string) providertest.Claims {
	if d.vouches[slices.IndexFunc(d.vouches, func(v *refVouch) bool { return v.sid == sid })].revoked {
		return nil
	}
	return doorClaims(d.directory.user("pat").refRights, d.now())
}

// visitProvider presses its button. The user's login there is old, unless we ask for a newer.
func (v *doorVisit) visitProvider() {
	defer func(stop string) { v.browser.StopAt = stop }(v.browser.StopAt)
	v.browser.StopAt += " " + v.provider.URL
	link, loggedIn := v.post("provider", doorProvider).Expect(303).Header.Get("Location"), v.now().Add(-doorProviderAge)
	for {
		asked, _ := url.Parse(link) // the provider reads it too
		if age, _ := strconv.Atoi(asked.Query().Get("max_age")); time.Duration(age)*time.Second < doorProviderAge {
			loggedIn = v.now()
		}
		vouch := &refVouch{sid: strconv.Itoa(len(v.vouches)), refRights: v.user.refRights}
		v.vouches = append(v.vouches, vouch)
		said := doorClaims(vouch.refRights, loggedIn)
		said["sid"] = vouch.sid
		v.tell("    login %s at the provider", vouch.sid)

		page := v.browser.Open(v.provider.Answer(link, said).String())
		want := v.m.vouched(v.trip, v.user, vouch, loggedIn)
		link = page.Header.Get("Location")
		if !strings.HasPrefix(link, v.provider.URL) {
			v.see("provider's login", page, want)
			return
		}
		v.agree("sent back for a newer login", refAskPassword, want)
	}
}

// providerActs ends logins there, or the operator changes who may come from there.
func (d *doorRun) providerActs() {
	if len(d.vouches) == 0 {
		return
	}
	u, latest := d.directory.user("pat"), d.vouches[max(len(d.vouches)-1-d.draw(4)/3, 0)]
	logOut := func(claims providertest.Claims, logins ...*refVouch) {
		d.tell("the provider sends a logout for %v", claims)
		d.client().Send(http.MethodPost, loginSite+"/.gatehouse/callback/"+doorProvider,
			url.Values{"logout_token": {d.provider.LogoutToken(claims)}}).Expect(200)
		d.m.logOutAtProvider(u, logins)
	}
	d.oneOf(
		doorAction{2, func() { logOut(providertest.Claims{"sid": latest.sid, "sub": doorPick[any](d, "1", nil)}, latest) }},
		doorAction{1, func() { logOut(nil, d.vouches...) }},
		doorAction{2, func() {
			d.tell("the provider revokes login %s", latest.sid)
			latest.revoked = true
			d.timePasses()
		}},
		doorAction{3, func() {
			d.m.staffOnly = !d.m.staffOnly
			d.tell("the operator reloads, with the provider for staff only: %t", d.m.staffOnly)
			d.reload(d.configureProvider)
			d.m.restart()
		}},
		doorAction{2, func() {
			u.roles, u.unknown = u.roles^refStaff, 0
			d.tell("%s has %+v", u.name, u.refRights)
			d.timePasses()
		}},
	)
	d.patrol(u)
}
