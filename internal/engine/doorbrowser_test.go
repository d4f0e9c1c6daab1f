package engine

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

const (
	// doorDrift gives an app five codes at any one time.
	doorDrift = 2

	// doorProviderAge is how old the user's login at the provider is, unless we ask for a newer.
	doorProviderAge = 3 * time.Hour
)

var (
	doorOrigins  = []string{wiki, crm, loginSite}
	doorOtherWay = regexp.MustCompile(`name="method" value="(\w+)"`)
	doorTitle    = regexp.MustCompile(`<h1>(.*?)</h1>`)
)

// doorBrowser is a browser, and what the model makes of its cookies.
type doorBrowser struct {
	*visitor.Browser
	jars map[string]*refJar
}

func (d *doorRun) newBrowser() doorBrowser {
	return doorBrowser{d.client(), map[string]*refJar{wiki: {}, crm: {}, loginSite: {}}}
}

// copyOf returns a browser with copies of another's cookies: all, or those with one name.
func (d *doorRun) copyOf(b doorBrowser, only string) doorBrowser {
	copied := d.newBrowser()
	for _, origin := range doorOrigins {
		copied.SetCookies(origin, slices.DeleteFunc(b.Cookies(origin), func(c *http.Cookie) bool { return !strings.HasSuffix(c.Name, only) })...)
		jar := *b.jars[origin]
		*copied.jars[origin] = map[string]refJar{"": jar, "login": {login: jar.login}, "trust": {trust: jar.trust}, "browser": {known: jar.known}}[only]
	}
	return copied
}

// doorKey is the real thing behind a factor of the model.
type doorKey struct {
	name, secret string
	lastStep     int64
	passkey      visitor.Passkey
	codes        []string
}

// nextStep returns the time step of an app's next code, or zero if it has none yet.
func (d *doorRun) nextStep(key *doorKey) int64 {
	now := d.now().Unix() / 30
	// The clock may cross into the next step before the code arrives.
	if step := max(key.lastStep+1, now-doorDrift+1); step <= now+doorDrift {
		return step
	}
	return 0
}

func (d *doorRun) appCode(key *doorKey) string {
	key.lastStep = d.nextStep(key)
	code, err := totp.GenerateCode(key.secret, time.Unix(key.lastStep*30, 0))
	d.must(err)
	return code
}

// doorKit is what a visitor brings to a login.
type doorKit struct {
	user *refUser

	// password is empty for someone who cannot give a first factor.
	password string
	factors  []*refFactor

	enrols, trusts bool
}

// doorVisit is one tab on its way.
type doorVisit struct {
	*doorRun
	doorKit
	browser doorBrowser
	trip    *refTrip
	address string

	// tells, if set, stands for an address that differs each time.
	tells string

	page *visitor.Page
	at   refAnswer
}

func (d *doorRun) visit(b doorBrowser, kit doorKit, origin, path string, arrive func(*refCookie) (refAnswer, refNeed)) *doorVisit {
	trip := &refTrip{jars: b.jars, arrive: arrive, origin: origin, application: origin, home: d.home(origin)}
	b.StopAt = callback
	return &doorVisit{doorRun: d, doorKit: kit, browser: b, trip: trip, address: origin + path}
}

func (d *doorRun) visitPlace(b doorBrowser, kit doorKit, place *refPlace) *doorVisit {
	return d.visit(b, kit, place.application, place.path, d.m.gate(place))
}

// home is where the login page of an origin is.
func (d *doorRun) home(origin string) string {
	if d.m.url {
		return loginSite
	}
	return origin
}

// doorRead says what a page is, in the model's words, and which factor it shows.
func doorRead(page *visitor.Page) (_ refAnswer, shown, offered refKinds) {
	title, location := "", page.Header.Get("Location")
	if found := doorTitle.FindStringSubmatch(page.Body); found != nil {
		title = found[1]
	}
	enrolling := map[string]refKinds{"Add your phone": refText, "Set up your authenticator": refApp, "Add a passkey": refPasskey}[title]
	shown = cmp.Or(enrolling, map[string]refKinds{"Enter your code": refApp, "Use your passkey": refPasskey, "Enter a recovery code": refCodes}[title])
	if shown == refApp && strings.Contains(page.Body, `name="resend"`) {
		shown = refText
	}
	offered = shown
	for _, other := range doorOtherWay.FindAllStringSubmatch(page.Body, -1) {
		offered |= map[string]refKinds{"sms": refText, "totp": refApp, "passkey": refPasskey}[other[1]]
	}
	if strings.Contains(page.Body, "Use a recovery code") {
		offered |= refCodes
	}
	switch {
	case page.Status == 503 || strings.Contains(location, "error=temporarily_unavailable"):
		return refUnavailable, 0, 0
	case page.URL.Path == "/.gatehouse/login" && strings.Contains(page.Body, `name="new_password"`):
		return refAskNew, 0, 0
	case enrolling != 0:
		return refEnrols(offered), shown, offered
	case shown != 0:
		return refAsks(offered), shown, offered
	case strings.Contains(location, "error=access_denied") || page.Status == 400 && strings.Contains(page.Body, "may"):
		return refForbidden, 0, 0
	case strings.Contains(location, "&ticket="):
		return refAtTicket, 0, 0
	case strings.Contains(location, "/.gatehouse/login"):
		return refProveMore, 0, 0
	case strings.Contains(location, "/.gatehouse/recovery-codes") || page.Status == 200 && page.URL.Path == "/.gatehouse/recovery-codes":
		return refShowsCodes, 0, 0
	case page.Status == 200 && page.URL.Path == "/.gatehouse/login":
		return refAskPassword, 0, 0
	case page.Status == 200 || page.Status == 303 && !strings.Contains(location, "error="):
		return refIn, 0, 0
	}
	return refAnswer(strconv.Itoa(page.Status)), 0, 0
}

func doorAnswer(page *visitor.Page) refAnswer {
	answer, _, _ := doorRead(page)
	return answer
}

// see takes the page that a step has led to, and the model's word on it.
func (v *doorVisit) see(step string, page *visitor.Page, want refAnswer) {
	v.page, v.at = page, doorAnswer(page)
	v.answered(step, v.at, want)
	if user, named := strings.CutPrefix(page.Body, "application: user="); named {
		s := v.browser.jars[v.trip.origin].cookie.session
		v.agree("as", user, v.identity(s.user, s.refRights))
	}
}

// identity is what the application should be told.
func (d *doorRun) identity(u *refUser, rights refRights) string {
	return fmt.Sprintf("%s; groups=%s; name=;", u.name, strings.Join(d.roleNames(rights), ","))
}

func (d *doorRun) roleNames(rights refRights) []string {
	return slices.Sorted(slices.Values(doorMembers(d.m.given(rights), doorRoleNames)))
}

// open goes to the destination, and through any login that it asks for.
func (v *doorVisit) open() refAnswer {
	v.tell("  opens %s", cmp.Or(v.tells, v.address))
	v.see("opening", v.browser.Open(v.address), v.m.open(v.trip))
	return v.logIn()
}

// loginAddress is that of a login page which leads to the destination.
func (v *doorVisit) loginAddress(link string) string {
	query := url.Values{"next": {v.address}}
	for _, method := range doorMembers(v.trip.need.kinds, doorMethods) {
		query.Add("factor", string(method))
	}
	for _, method := range doorMembers(v.trip.adding, doorMethods) {
		query.Add("add", string(method))
	}
	v.tell("  goes to the login page of %s with %v, link %t", v.trip.home, query, link != "")
	if link != "" {
		query.Set("invitation", link)
	}
	return v.trip.home + "/.gatehouse/login?" + query.Encode()
}

// openLoginPage begins at the login page, and asks it for what the trip says.
func (v *doorVisit) openLoginPage(link string) {
	v.see("opening", v.browser.Open(v.loginAddress(link)), v.m.loginPage(v.trip))
	v.logIn()
}

// logInAfresh sends a login form that was open in some tab, whoever is logged in by now.
func (v *doorVisit) logInAfresh() {
	v.fetch(v.browser, v.placeOn(v.trip.home))
	v.page = &visitor.Page{}
	v.page.URL, _ = url.Parse(v.loginAddress("")) // it was encoded just now
	v.at = refAskPassword
	v.logIn()
}

func (v *doorVisit) post(fields ...string) *visitor.Page {
	return v.browser.Post(v.page.URL.String(), fields...)
}

// logIn answers the pages of a login for as long as the kit allows.
func (v *doorVisit) logIn() refAnswer {
	defer v.steal(v.browser)
	for range 8 {
		_, shown, offered := doorRead(v.page)
		goesOn := false
		switch v.at {
		case refAskPassword:
			goesOn = v.giveFirstFactor()
		case refAskNew:
			goesOn = v.enrols && v.renewPassword()
		case refAsks(offered):
			goesOn = v.giveFactor(shown, offered)
		case refEnrols(offered):
			if goesOn = v.enrols; goesOn {
				v.enrolFactor(shown, offered)
			}
		case refShowsCodes:
			v.saveCodes(v.browser.jars[v.trip.home].cookie.session.user, v.page)
			v.trip.need.since, goesOn = time.Time{}, true
			v.see("saving them", v.post(), v.m.loginPage(v.trip))
		}
		if !goesOn {
			break
		}
	}
	return v.at
}

func (d *doorRun) saveCodes(u *refUser, page *visitor.Page) {
	d.keys[u.factors[len(u.factors)-1]] = &doorKey{codes: page.Texts("li")}
}

func (v *doorVisit) giveFirstFactor() bool {
	if v.password == "" {
		return false
	}
	if v.user.source != refProvider {
		v.directory.forget()
		page := v.post("username", v.user.name, "password", v.password)
		v.heardOfKnownBrowser(v.browser.jars[v.trip.home])
		v.tell("    %s types %q", v.user.name, v.password)
		v.see("login page", page, v.m.password(v.trip, v.user, v.password))
		return true
	}
	v.visitProvider()
	return true
}

// renewPassword replaces an expired one, where the directory will take the change.
func (v *doorVisit) renewPassword() bool {
	l := v.browser.jars[v.trip.home].login
	u := l.user
	if v.m.lookUp(u) != refIn || l.password != u.password || v.m.count(u, refByEntry, false).n+v.m.count(u, refByEntry, true).n > 0 {
		return false
	}
	v.directory.forget()
	v.directory.tellsTime = v.chance(50)
	password := v.newPassword()
	page := v.post("new_password", password, "confirm_password", password)
	demanded := u.hookDemands && !u.mustChange
	v.changedHere(u, password)
	v.directory.forget()
	if v.user == u {
		v.password = password
	}
	v.see(fmt.Sprintf("changing it to %q", password), page, v.m.renewed(v.trip))
	if demanded && v.at == refIn {
		v.reached(doorDemandedChange, refIn)
	}
	return true
}

// heardOfKnownBrowser tells the model if a known browser has made Gatehouse ask about its user.
func (d *doorRun) heardOfKnownBrowser(jar *refJar) {
	if jar.known != nil && slices.Contains(d.directory.lookedUp, jar.known.user) {
		d.m.hear(jar.known.user)
	}
}

// linger posts a step that proves nothing, and reports whether the page stayed what it was.
func (v *doorVisit) linger(field, value string) bool {
	before := v.at
	v.see(field, v.post(field, value), v.m.linger(v.trip))
	return v.at == before
}

func (v *doorVisit) choose(shown, kind refKinds) bool {
	return shown == kind || kind == refCodes || v.linger("method", string(doorMembers(kind, doorMethods)[0]))
}

func (v *doorVisit) giveFactor(shown, offered refKinds) bool {
	owner := v.browser.jars[v.trip.home].login.user
	usable := slices.DeleteFunc(slices.Clone(v.factors), func(f *refFactor) bool {
		right := f.user == owner && v.m.alive(f.refCredential)
		// Nobody guesses so often that they must wait, and texts go only to the right phone.
		return offered&f.kind == 0 || !right && (f.kind == refText || v.people[owner].wrongCodes >= 4) ||
			f.kind == refApp && v.nextStep(v.keys[f]) == 0 || f.kind == refCodes && f.left == 0
	})
	if len(usable) == 0 {
		return false
	}
	f := doorPick(v.doorRun, usable...)
	if !v.choose(shown, f.kind) || f.kind == refText && !v.linger("resend", "1") {
		return true
	}
	var fields []string
	switch key := v.keys[f]; f.kind {
	case refText:
		fields = []string{"code", v.texts.code()}
		v.agree("texted to", v.texts.last().To, key.secret)
	case refApp:
		fields = []string{"code", v.appCode(key)}
	case refPasskey:
		fields = []string{"credential", key.passkey.Credential(v.page)}
	default:
		fields = []string{"code", key.codes[f.left-1]}
	}
	if v.trusts {
		fields = append(fields, "trust", "1")
	}
	right := f.user == owner && v.m.alive(f.refCredential)
	v.people[owner].noteCode(f.kind, right)
	v.see(fmt.Sprintf("proving %04b, right %t, trust %t", f.kind, right, v.trusts), v.post(fields...), v.m.prove(v.trip, f, v.trusts))
	return right
}

func (v *doorVisit) enrolFactor(shown, offered refKinds) {
	kind := doorPick(v.doorRun, doorMembers(offered, []refKinds{refText, refApp, refPasskey})...)
	v.serial++
	key := &doorKey{name: fmt.Sprint("factor ", v.serial), secret: fmt.Sprintf("+120255501%02d", v.serial%100)}
	if !v.choose(shown, kind) || kind == refText && !v.linger("phone", key.secret) {
		return
	}
	fields := []string{"name", key.name}
	switch kind {
	case refText:
		fields = append(fields, "code", v.texts.code())
	case refApp:
		key.secret = v.page.TOTPKey()
		fields = append(fields, "code", v.appCode(key))
	default:
		key.passkey = newPasskey()
		fields = append(fields, "credential", key.passkey.Credential(v.page))
	}
	page := v.post(fields...)
	added, want := v.m.enrol(v.trip, kind)
	v.keys[added], v.factors = key, append(slices.Clone(v.factors), added)
	v.see(fmt.Sprintf("enrolling %04b", kind), page, want)
}
