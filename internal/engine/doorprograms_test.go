package engine

import (
	"crypto/tls"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func doorVerdict(status int) refAnswer {
	if status == 200 {
		return refIn
	}
	return refAnswer(strconv.Itoa(status))
}

func doorOutcome(err error) refAnswer {
	if err == nil {
		return refIn
	} else if delegate.ReasonOf(err) != "" {
		return refRefused
	}
	return refUnavailable
}

// request sends a script's request to a place, or has another proxy ask about one.
func (d *doorRun) request(b *visitor.Browser, place *refPlace, headers ...string) (_ refAnswer, forwarded bool) {
	address := place.application + place.path
	d.tell("  requests %s", address)
	if !d.chance(25) {
		return doorVerdict(b.Send(http.MethodGet, address, nil, append(headers, "Sec-Fetch-Mode", "cors")...).Status), false
	}
	d.tick()
	r, w := httptest.NewRequestWithContext(d.t.Context(), http.MethodGet, address, nil), httptest.NewRecorder()
	r.TLS = &tls.ConnectionState{}
	for header := range slices.Chunk(headers, 2) {
		r.Header.Set(header[0], header[1])
	}
	for _, cookie := range b.Cookies(address) {
		r.AddCookie(cookie)
	}
	req := &site.Request{Method: r.Method, URL: r.URL, URI: place.path, Address: netip.MustParseAddr("192.0.2.1"), Forwarded: true, ForwardAuth: true, StatusOnly: true}
	if d.Gate.Receive(w, r, req) && d.Gate.Decide(w, r, req, d.rules[place.path], new(gate.Decision), place.path).Passes() {
		return refIn, true
	}
	return doorVerdict(w.Code), true
}

func (d *doorRun) fetch(b doorBrowser, place *refPlace) {
	got, forwarded := d.request(b.Browser, place, "Authorization", "")
	want, _ := d.m.peek(&refTrip{jars: b.jars, origin: place.application, arrive: d.m.gate(place)})
	if want == refProveMore {
		want = refRefused
	}
	d.answered(map[bool]string{false: "cookie", true: "forward auth"}[forwarded], got, want)
}

func (d *doorRun) callWith(authorization string, place *refPlace) refAnswer {
	got, _ := d.request(d.client(), place, "Authorization", authorization)
	return got
}

// runProgram logs in with no browser.
func (d *doorRun) runProgram(_ doorBrowser, kit doorKit) {
	switch {
	case kit.password == "":
	case kit.user.source == refProvider:
		d.getForeignToken(kit.user)
	default:
		d.oneOf(
			doorAction{4, func() { d.useBasic(kit.user, kit.password, doorPick(d, d.m.places[0], d.somePlace())) }},
			doorAction{2, func() { d.useKey(kit) }},
			doorAction{1, func() { d.usePasswordGrant(kit) }},
			doorAction{1, func() { d.useRegistry(kit.user, kit.password) }},
		)
	}
}

func (d *doorRun) useBasic(u *refUser, password string, place *refPlace) {
	d.directory.forget()
	d.tell("  %s sends %q", u.name, password)
	got := d.callWith(basic(u.name, password), place)
	want, remembered := d.m.byBasic(u, password, place)
	if d.answered("Basic", got, want); got != refIn && got != refForbidden {
		return
	}
	if d.agree("remembered", !d.directory.sawPassword, remembered); !remembered {
		d.keep(d.m.remembered[u.name+" at "+place.application].session.refCredential, func() { d.useBasic(u, password, place) })
	}
}

func (d *doorRun) getForeignToken(u *refUser) {
	token := refForeign{user: u, refRights: u.refRights, issued: d.now()}
	token.text = d.provider.Sign("at+jwt", doorClaims(u.refRights, d.now()), providerClaims{"aud": doorOrigins, "exp": d.now().Add(refRefreshLife).Unix()})
	use := func() {
		place := d.somePlace()
		d.answered("provider's token", d.callWith("Bearer "+token.text, place), d.m.byForeign(token, place))
	}
	use()
	d.keep(&refCredential{user: u}, use)
}

func (d *doorRun) useRegistry(u *refUser, password string) {
	member, person := d.backendFor("branch"), d.people[u]
	d.tick()
	d.tell("  %s gives a member %q", u.name, password)
	user, err := member.Authenticate(d.t.Context(), delegate.Attempt{Username: u.name, Password: password})
	want := d.m.unattended(u, password)
	if want.expired && !u.mustChange {
		d.reached(doorDemandedChange, doorOutcome(err))
	}
	if d.answered("registry login", doorOutcome(err), want.answer); err == nil {
		d.agree("roles", user.Roles, d.roleNames(want.rights))
		person.memberID, person.memberStale = user.ID, false
	}
}

func (d *doorRun) lookUpAtRegistry(u *refUser) {
	person := d.people[u]
	if u.source != refDirectory {
		return
	} else if person.memberID == "" {
		d.useRegistry(u, u.password)
		person.memberStale = person.memberID == ""
	}
	d.tick()
	user, err := d.backendFor("branch").LookUp(d.t.Context(), person.memberID)
	if d.answered("registry look-up", doorOutcome(err), d.m.memberLookUp(u, !person.memberStale)); err == nil {
		d.agree("roles", user.Roles, d.roleNames(u.refRights))
	}
}

func (d *doorRun) asClient(path string, fields ...string) *visitor.Page {
	return d.client().Post(issuer+path, append(fields, "client_id", "trusted", "client_secret", clientSecret)...)
}

// doorResources leave the CRM out.
var doorResources = []string{"resource", wiki, "resource", loginSite}

// authorize has the client ask for a code, or a device for approval.
func (d *doorRun) authorize(b doorBrowser, kit doorKit) {
	if !d.m.url {
		return
	}
	d.tick()
	offline, since, scope := d.chance(45), time.Time{}, "openid groups"
	if offline && d.chance(30) {
		d.approveDevice(b, kit)
		return
	} else if offline {
		scope += " offline_access"
	}
	address := authorizeURL("trusted", "scope", scope) + "&" + visitor.Form(doorResources...).Encode()
	if d.chance(20) {
		address, since = address+"&prompt=login", d.now()
	}
	v := d.visit(b, kit, loginSite, strings.TrimPrefix(address, loginSite), d.m.authorization(since))
	v.trip.application = doorClient
	answer := v.open()
	if d.reached("authorization", answer); answer == refIn {
		code := d.answer(v.page).Get("code")
		d.gotCode("code grant", d.m.newCode(b.jars[loginSite].cookie, offline), "grant_type", "authorization_code", "code", code, "redirect_uri", callback)
	}
}

func (d *doorRun) approveDevice(b doorBrowser, kit doorKit) {
	var device struct {
		Code     string `json:"device_code"`
		UserCode string `json:"user_code"`
	}
	d.must(json.Unmarshal([]byte(d.asClient("/device_authorization", append(doorResources, "scope", "openid groups")...).Expect(200).Body), &device))
	location := b.send(issuer+"/device", "user_code", device.UserCode).Expect(303).Header.Get("Location")
	v := d.visit(b, kit, loginSite, location, d.m.authorization(time.Time{}))
	v.trip.application, v.tells = doorClient, "the device's page"
	if v.open() == refIn {
		v.page.Submit("decision", "accept").Expect(200, "Device connected")
		d.gotCode("device grant", d.m.newCode(b.jars[loginSite].cookie, true), "grant_type", oauth.GrantDevice, "device_code", device.Code)
	}
}

// gotCode redeems a code, as a rule at once.
func (d *doorRun) gotCode(way string, code *refIssued, fields ...string) {
	redeem := func() {
		if code.spent.IsZero() {
			page := d.asClient("/token", fields...)
			issued, want := d.m.redeemCode(code)
			d.gotTokens(way, page, issued, want, way == "code grant")
		}
	}
	if d.chance(70) {
		redeem()
	} else {
		d.keep(code.refCredential, redeem)
	}
}

func (d *doorRun) usePasswordGrant(kit doorKit) {
	if !d.m.url {
		return
	}
	fields := append([]string{"grant_type", "password", "username", kit.user.name, "password", kit.password, "scope", "openid groups"}, doorResources...)
	var app *refFactor
	if i := slices.IndexFunc(kit.factors, func(f *refFactor) bool { return f.kind == refApp && d.nextStep(d.keys[f]) != 0 }); i >= 0 {
		if person := d.people[kit.user]; d.m.alive(kit.factors[i].refCredential) || person.wrongCodes < 4 {
			app, fields = kit.factors[i], append(fields, "otp", d.appCode(d.keys[kit.factors[i]]))
			if !d.m.alive(app.refCredential) {
				person.noteCode(refApp, false)
			}
		}
	}
	d.tell("  %s gives the client %q, with a code: %t", kit.user.name, kit.password, app != nil)
	page := d.asClient("/token", fields...)
	issued, want := d.m.passwordGrant(kit.user, kit.password, app)
	d.gotTokens("password grant", page, issued, want, false)
}

// gotTokens checks that they claim what was proved, and when, and no more than the roles give.
func (d *doorRun) gotTokens(way string, page *visitor.Page, issued *refIssued, want refAnswer, namesBrowser bool) {
	// A device whose approval went with its account is left waiting.
	if page.Status == 400 && (strings.Contains(page.Body, "invalid_grant") || way == "device grant") {
		page.Status = 401
	}
	if d.answered(way, doorVerdict(page.Status), want); want != refIn {
		return
	}
	got := d.tokensIn(page)
	var claims struct {
		Groups, AMR []string
		AuthTime    int64 `json:"auth_time"`
		Approver    bool
	}
	d.must(json.Unmarshal([]byte(claimsIn(got.ID)), &claims))
	derived := d.m.issuerHook && issued.roles&refFinance != 0
	d.agree("groups", claims.Groups, d.roleNames(issued.session.refRights))
	d.agree("claim, scope and mfa",
		[]bool{claims.Approver, strings.Contains(page.Body, " pay"), slices.Contains(claims.AMR, "mfa")}, []bool{derived, derived, len(issued.proof.factors) > 0})
	d.agree("auth_time is off by", time.Unix(claims.AuthTime, 0).Sub(issued.proof.at).Round(time.Minute), time.Duration(0))
	if d.keep(issued.refCredential, func() { d.useTokens(issued, got) }); d.chance(30) {
		d.useTokens(issued, got)
	}
	if namesBrowser {
		d.keep(&refCredential{user: issued.user}, func() { d.logOutByHint(issued.browser, got.ID) })
	}
}

func (d *doorRun) useTokens(issued *refIssued, got tokens) {
	d.tell("  has tokens of %s, %s old, offline %t", issued.user.name, d.now().Sub(issued.at).Round(time.Minute), issued.offline)
	refreshes := 3
	if !d.m.within(issued.at, refAccessLife) {
		refreshes = 20
	}
	d.oneOf(
		doorAction{3, func() {
			place := doorPick(d, d.m.places[0], d.somePlace())
			answer := d.callWith("Bearer "+got.Access, place)
			d.answered("bearer token", answer, d.m.byBearer(issued, place, place.application != crm))
		}},
		doorAction{1, func() {
			page := d.client().Send(http.MethodGet, issuer+"/userinfo", nil, "Authorization", "Bearer "+got.Access)
			d.answered("userinfo", doorVerdict(page.Status), d.m.stillGood(issued, refAccessLife))
		}},
		doorAction{1, func() {
			page := d.asClient("/introspection", "token", got.Access)
			if strings.Contains(page.Body, `"active":false`) {
				page.Status = 401
			}
			d.answered("introspection", doorVerdict(page.Status), d.m.stillGood(issued, refAccessLife))
		}},
		doorAction{refreshes, func() {
			// A retry within seconds, and the end of our memory of a token, have a model of their own.
			if !issued.spent.IsZero() && (d.m.within(issued.spent, time.Minute) || !d.m.within(issued.spent, time.Hour)) {
				return
			}
			d.directory.forget()
			page := d.asClient("/token", "grant_type", "refresh_token", "refresh_token", got.Refresh)
			// Until a session that has run out is swept away, it too makes Gatehouse ask.
			if s := issued.session; (d.m.idle(s) || d.m.expired(s.refCredential)) && slices.Contains(d.directory.lookedUp, s.user) {
				d.m.hear(s.user)
			}
			next, want := d.m.refresh(issued)
			d.gotTokens(map[bool]string{false: "refresh", true: "offline refresh"}[issued.offline], page, next, want, false)
		}},
	)
}

// logOutByHint is an application that asks for a logout with no cookie, as its server would.
func (d *doorRun) logOutByHint(s *refSession, hint string) {
	d.tell("  asks for the logout of %s with an ID token", s.user.name)
	d.client().Open(issuer+"/logout?id_token_hint="+url.QueryEscape(hint)).Expect(200, "You are logged out")
	d.m.endSession(&refJar{cookie: &refCookie{session: s}})
}
