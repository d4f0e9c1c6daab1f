package engine

// The reference model's logins in a browser, from the first factor to the session.

import "time"

// refLogin is an unfinished login.
type refLogin struct {
	*refCredential
	refTrip
	refRights
	vouch     *refVouch
	staffOnly bool
	began     time.Time
	proof     refProof

	// continues is the session whose factors it began with. A step up has its password too.
	continues *refSession
	stepsUp   bool

	password  string
	expired   bool
	mayTrust  bool
	trusts    refKinds
	owesCodes bool
}

// next is what a login still waits for.
func (m *refModel) next(l *refLogin) refAnswer {
	need, _ := m.needOf(l.user, l.refRights, l.need)
	lacking := !l.proof.hasFactor(need)
	if !lacking && l.adding == 0 && !l.expired {
		return refIn
	}
	guard := m.guardOf(l.user)
	usable := guard.kinds & need.kinds
	if !need.kinds.takes(refCodes, guard.codesWorth) {
		usable &^= refCodes
	}
	if lacking && usable&^refCodes != 0 {
		return refAsks(usable)
	}

	// All that is left changes the account. A link stands in for a passkey that was lost,
	// and any factor will do for a password that must be changed.
	invited := func() bool { return l.link != nil && l.link.user == l.user && m.stands(l.link) }
	change := guard.toChange(l.adding, l.proof, l.began)
	if !lacking && l.adding == 0 {
		change.kinds = guard.kinds
	} else if lesser := guard.toChange(0, l.proof, l.began); lesser != change && invited() {
		change = lesser
	}
	switch {
	case !l.proof.at.IsZero() && l.proof.at.Before(change.since):
		return refAskPassword
	case !l.proof.hasFactor(change):
		return refAsks(change.kinds)
	case l.expired:
		return refAskNew
	}
	wanted := l.adding
	if lacking {
		wanted = need.kinds &^ refCodes
	}
	for _, kind := range []refKinds{refText, refApp, refPasskey} {
		if wanted&kind != 0 && (kind == refPasskey && !m.url || m.needsLink(guard, kind, l.proof, l.began) && !invited()) {
			wanted &^= kind
		}
	}
	if wanted == 0 {
		return refRefused
	}
	return refEnrols(wanted)
}

// keep gives a login a new cookie, for one more step.
func (m *refModel) keep(jar *refJar, l *refLogin) {
	kept := *l
	kept.refCredential = m.issue(l.user, refUnfinished, min(15*time.Minute, 30*time.Minute-m.now().Sub(l.began)), nil)
	jar.login = &kept
}

// spend uses up the cookie of the browser's login, and so every copy of that.
func (m *refModel) spend(t *refTrip) *refLogin {
	l := *t.jars[t.home].login
	m.drop(l.refCredential)
	return &l
}

// password sends the login form.
func (m *refModel) password(t *refTrip, u *refUser, password string) refAnswer {
	try := m.inBrowser(t, u, password)
	if try.answer != refIn {
		return try.answer
	}
	return m.start(t, u, try, password, time.Time{})
}

func (m *refModel) inBrowser(t *refTrip, u *refUser, password string) refTry {
	try := m.byPassword(u, password, t.jars[t.home].known)
	if try.answer == refIn && t.console && !m.predicts(&refConsole, u, try.rights) {
		try.answer = refRefused
	}
	return try
}

// renewed follows the change of an expired password. The new one must log in like any other.
func (m *refModel) renewed(t *refTrip) refAnswer {
	old := t.jars[t.home].login
	u := old.user
	u.heardPasswordTime = u.passwordTime
	m.happen(u, refNewPassword, nil)
	try := m.inBrowser(t, u, u.password)
	if try.answer != refIn {
		return m.loginPage(t)
	}
	l := m.begin(t, u, try)
	l.application, l.need, l.link, l.proof = old.application, old.need, old.link, old.proof
	return m.step(t, l)
}

func (m *refModel) begin(t *refTrip, u *refUser, try refTry) *refLogin {
	return &refLogin{refCredential: &refCredential{user: u}, refTrip: *t, refRights: try.rights, began: m.now(), expired: try.expired, vouch: try.vouch, staffOnly: m.staffOnly}
}

// vouched returns from the provider, at which the user logged in at some time.
func (m *refModel) vouched(t *refTrip, u *refUser, vouch *refVouch, at time.Time) refAnswer {
	if !m.admitsAtProvider(vouch.refRights) {
		return refRefused
	}
	if answer := m.accept(u, u.refRights); answer != refIn {
		return answer
	}
	return m.start(t, u, refTry{rights: u.refRights, vouch: vouch}, "", at)
}

func (m *refModel) start(t *refTrip, u *refUser, try refTry, password string, at time.Time) refAnswer {
	jar, l := t.jars[t.home], m.begin(t, u, try)
	l.password, l.mayTrust = password, m.trust && !l.expired
	if l.proof.at = at; jar.login != nil {
		m.drop(jar.login.refCredential)
	}
	if cookie, _ := m.current(jar); cookie == nil || cookie.session.user != u {
		m.endSession(jar)
	} else if !l.expired {
		// A login keeps the recent factors of its session, and then is no newer than they are.
		for _, f := range cookie.proof.factors {
			if m.within(f.at, refFresh) && !f.at.Before(t.need.since) {
				if l.continues, l.proof = cookie.session, l.proof.with(f); l.proof.at.IsZero() || f.at.Before(l.proof.at) {
					l.proof.at = f.at
				}
			}
		}
		if l.continues != nil && l.proof.at.Before(cookie.proof.at) {
			l.proof.at = cookie.proof.at
		}
	}
	if trust := jar.trust; l.mayTrust && l.continues == nil && trust != nil && trust.user == u {
		if (t.need.kinds == refAnyKind && m.stands(trust.refCredential) || m.alive(trust.refCredential)) && trust.password == password {
			l.proof = l.proof.with(refProved{kind: trust.kind, worth: trust.kind})
		}
	}
	if page, ok := m.advance(t, l); ok {
		return page
	}
	return refRefused
}

// advance moves a login on, and reports whether it could.
func (m *refModel) advance(t *refTrip, l *refLogin) (_ refAnswer, ok bool) {
	switch m.next(l) {
	case refRefused:
		return "", false
	case refIn:
		return m.finish(t, l)
	case refAskPassword:
		if since := l.began.Add(-refFresh); since.After(t.need.since) {
			t.need.since = since
		}
	default:
		m.keep(t.jars[t.home], l)
	}
	return m.loginPage(t), true
}

// step is advance for a later step, whose failure leads back to the login page.
func (m *refModel) step(t *refTrip, l *refLogin) refAnswer {
	if l != nil {
		if page, ok := m.advance(t, l); ok {
			return page
		}
	}
	if page := m.loginPage(t); page != refAskPassword {
		return page
	}
	return refRefused
}

// linger is any step that proves nothing, such as choosing another way.
func (m *refModel) linger(t *refTrip) refAnswer { return m.step(t, m.spend(t)) }

// prove answers with a factor, which need not be the user's any more.
func (m *refModel) prove(t *refTrip, f *refFactor, trust bool) refAnswer {
	if !m.alive(f.refCredential) || f.user != t.jars[t.home].login.user {
		return m.step(t, nil)
	}
	l := m.spend(t)
	if f.kind == refCodes {
		f.left--
	} else if trust {
		l.trusts = f.kind
	}
	l.proof = l.proof.with(refProved{f.kind, f.worth, m.now()})
	l.owesCodes = l.owesCodes || l.user.owedCodes && (f.kind != refText || !m.guardOf(l.user).strong())
	return m.step(t, l)
}

// enrol adds a factor. The first, and the first that is better than a text, bring new codes.
func (m *refModel) enrol(t *refTrip, kind refKinds) (*refFactor, refAnswer) {
	l := m.spend(t)
	u, guard := l.user, m.guardOf(l.user)
	if m.needsLink(guard, kind, l.proof, l.began) {
		m.drop(l.link)
	}
	if old := m.factorsOf(u, refText); kind == refText && len(old) > 0 {
		m.happen(u, refFactorChange, old[0].refCredential)
	}
	if guard.kinds&^refCodes == 0 || kind != refText && !guard.strong() {
		m.dropCodes(u)
		u.owedCodes, l.owesCodes = true, true
	}
	added := m.addFactor(u, kind, kind)
	l.proof, l.adding = l.proof.with(refProved{kind, kind, m.now()}), 0
	return added, m.step(t, l)
}

func (m *refModel) finish(t *refTrip, l *refLogin) (_ refAnswer, ok bool) {
	u, jar := l.user, t.jars[t.home]
	if !l.stepsUp && l.proof.at.IsZero() {
		l.proof.at = m.now()
	}
	if l.vouch != nil && l.vouch.loggedOut {
		return "", false
	}
	var s *refSession
	switch cookie, _ := m.current(jar); {
	case cookie == nil || cookie.session.user != u:
		s = m.newSession(u, refCookies, 0, l.refRights, l.began)
	case l.stepsUp:
		s = cookie.session
	case cookie.session.roles != l.roles || cookie.session.unknown != l.unknown:
		// Copies of the old cookies must gain nothing.
		m.drop(cookie.session.refCredential)
		s = m.newSession(u, refCookies, 0, l.refRights, l.began)
	default:
		if s = cookie.session; !s.checked.After(l.began) {
			s.renew(l.refRights, l.began)
		}
	}
	if l.vouch != nil && !l.stepsUp {
		s.vouch, s.staffOnly = l.vouch, l.staffOnly
	}
	next := *jar
	m.setCookie(&next, s, l.proof)
	if m.use(s) != refIn {
		return "", false
	}
	if !l.stepsUp {
		if !s.askHook(l.loginApplication(m.url)) {
			m.drop(s.refCredential)
			return "", false
		}
		next.known = m.issue(u, refKnown, 0, nil)
		if l.trusts != 0 && l.mayTrust {
			next.trust = &refTrust{m.issue(u, refTrusted, refTrustLife, nil), l.trusts, l.password}
		}
	}
	*jar, jar.login = next, nil
	if t.adding, t.link = 0, nil; l.owesCodes {
		m.issueCodes(u, l.proof.strongest(l.began))
		return refShowsCodes, true
	}
	return m.leave(t, jar.cookie), true
}

// loginApplication is what a login opens. With no url that is the site that it is on.
func (t *refTrip) loginApplication(url bool) string {
	if url {
		return t.application
	}
	return t.home
}
