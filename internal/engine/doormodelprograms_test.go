package engine

// The reference model's ways in for programs: Basic, tokens, grants and the registry.

import "time"

const (
	refRememberLife = 2 * time.Minute
	refCodeLife     = 10 * time.Minute
	refAccessLife   = time.Hour
	refRefreshLife  = 24 * time.Hour
)

// enter is the answer of a place to a program.
func (m *refModel) enter(c refCookie, place *refPlace) refAnswer {
	if answer, _ := m.admit(c.session, c.proof, place, true); answer != refProveMore {
		return answer
	}
	return refRefused
}

func (m *refModel) byToken(token *refToken, place *refPlace) refAnswer {
	if answer := m.use(token.session); answer != refIn {
		return answer
	} else if token.origin != place.application {
		return refRefused
	}
	return m.enter(token.refCookie, place)
}

// direct is a login in one request. An app's code may come with the password.
func (m *refModel) direct(u *refUser, password string, app *refFactor, place *refPlace, kind string, life time.Duration) (refCookie, refAnswer) {
	return m.conclude(u, m.unattended(u, password), app, place, kind, life)
}

// conclude is all of a direct login that follows its first factor.
func (m *refModel) conclude(u *refUser, try refTry, app *refFactor, place *refPlace, kind string, life time.Duration) (refCookie, refAnswer) {
	proof := refProof{at: m.now()}
	if try.answer != refIn {
		return refCookie{}, try.answer
	}
	switch need, doubt := m.needOf(u, try.rights, refNeed{kinds: place.kinds}); {
	case app != nil && m.stands(app.refCredential):
		proof = proof.with(refProved{refApp, refApp, m.now()})
	case app == nil && doubt:
		return refCookie{}, refUnavailable
	case app != nil || need.kinds != 0:
		return refCookie{}, refRefused
	}
	return m.detach(u, try.rights, proof, place, kind, life)
}

func (m *refModel) detach(u *refUser, rights refRights, proof refProof, place *refPlace, kind string, life time.Duration) (refCookie, refAnswer) {
	s := m.newSession(u, kind, life, rights, m.now())
	if !s.askHook(place.application) {
		m.drop(s.refCredential)
		return refCookie{}, refRefused
	}
	return refCookie{session: s, proof: proof}, refIn
}

// refMemory is a credential that need not be checked again for a while.
type refMemory struct {
	refCookie
	secret string
	misses int
}

// recall logs in unless it remembers the secret, and reports whether it did remember. Too
// many other secrets under one name put an end to that, or it would answer guesses.
func (m *refModel) recall(name, secret string, place *refPlace, logIn func() (refCookie, refAnswer)) (_ refAnswer, remembered bool) {
	name += " at " + place.application
	switch memory := m.remembered[name]; {
	case memory == nil:
	case memory.secret != secret:
		memory.misses++
	case memory.misses < refGuesses && m.stands(memory.session.refCredential):
		return m.enter(memory.refCookie, place), true
	}
	opened, answer := logIn()
	if answer != refIn {
		return answer, false
	}
	m.remembered[name] = &refMemory{refCookie: opened, secret: secret}
	return m.enter(opened, place), false
}

func (m *refModel) byBasic(u *refUser, password string, place *refPlace) (_ refAnswer, remembered bool) {
	return m.recall(u.name, password, place, func() (refCookie, refAnswer) {
		return m.direct(u, password, nil, place, refRemembered, refRememberLife)
	})
}

// refKey is what get_credentials finds in a request: a user's name, and perhaps a password.
type refKey struct {
	user     *refUser
	password string
}

// byKey is a login of its own each time. Only the authenticate hook takes a name with no password.
func (m *refModel) byKey(key refKey, place *refPlace) refAnswer {
	u := key.user
	opened, answer := refCookie{}, refRefused
	switch {
	case !m.keyHook:
	case key.password != "":
		opened, answer = m.direct(u, key.password, nil, place, refRemembered, refRememberLife)
	case u.source == refHook:
		try := refTry{answer: m.accept(u, u.refRights), rights: u.refRights}
		opened, answer = m.conclude(u, try, nil, place, refRemembered, refRememberLife)
	}
	if answer != refIn {
		return answer
	}
	return m.enter(opened, place)
}

// miss counts a secret that is not the remembered one of a name.
func (m *refModel) miss(name string, place *refPlace) {
	if memory := m.remembered[name+" at "+place.application]; memory != nil {
		memory.misses++
	}
}

// refForeign is a token of the provider, which says what it knew at the time.
type refForeign struct {
	user *refUser
	refRights
	text   string
	issued time.Time
}

func (m *refModel) byForeign(token refForeign, place *refPlace) refAnswer {
	if !m.within(token.issued, refRefreshLife) || !m.admitsAtProvider(token.refRights) {
		return refRefused
	}
	answer, _ := m.recall(token.text, token.text, place, func() (refCookie, refAnswer) {
		if answer := m.accept(token.user, token.refRights); answer != refIn {
			return refCookie{}, answer
		}
		return m.detach(token.user, token.refRights, refProof{at: token.issued}, place, refRemembered, refRememberLife)
	})
	return answer
}

// refGrant is one authorization of the client, with all the tokens that come of it.
type refGrant struct {
	*refCredential
	refCookie
	offline bool

	// browser is the session that the grant began in, if any.
	browser *refSession
}

// refIssued is a code, or a pair of tokens.
type refIssued struct {
	*refGrant
	at    time.Time
	roles refRoles
	spent time.Time
}

// authorization is the answer of the issuer's pages. With a time it asks for a newer login.
func (m *refModel) authorization(since time.Time) func(*refCookie) (refAnswer, refNeed) {
	return func(c *refCookie) (refAnswer, refNeed) {
		need := refNeed{m.client.kinds, since}
		if c == nil {
			return refProveMore, need
		}
		if whole, _ := m.needOf(c.session.user, c.session.refRights, need); !c.proof.meets(whole) {
			return refProveMore, need
		}
		return m.admit(c.session, c.proof, &m.client, true)
	}
}

// newCode follows an authorization. An offline grant leaves its browser's session when redeemed.
func (m *refModel) newCode(c *refCookie, offline bool) *refIssued {
	s := c.session
	return m.mint(&refGrant{m.issue(s.user, refGrants, 0, s.refCredential), *c, offline, s})
}

func (m *refModel) mint(g *refGrant) *refIssued {
	return &refIssued{refGrant: g, at: m.now(), roles: m.given(g.session.refRights)}
}

// grantStands is asked at every use of a code or a token.
func (m *refModel) grantStands(g *refGrant) refAnswer {
	if m.idle(g.session) || !m.stands(g.refCredential) {
		return refRefused
	} else if answer := m.use(g.session); answer != refIn {
		return answer
	}
	answer, _ := m.admit(g.session, g.proof, &m.client, true)
	if answer == refForbidden {
		return refRefused
	}
	return answer
}

// stillGood is for a code or an access token. A hook may have given it something for any
// role, so it is no good without one of them.
func (m *refModel) stillGood(issued *refIssued, life time.Duration) refAnswer {
	if !m.within(issued.at, life) {
		return refRefused
	}
	answer := m.grantStands(issued.refGrant)
	if answer == refProveMore || answer == refIn && m.issuerHook && issued.roles&^m.given(issued.session.refRights) != 0 {
		return refRefused
	}
	return answer
}

func (m *refModel) byBearer(issued *refIssued, place *refPlace, isAudience bool) refAnswer {
	if answer := m.stillGood(issued, refAccessLife); answer != refIn {
		return answer
	} else if !isAudience {
		return refRefused
	}
	return m.enter(issued.refCookie, place)
}

// redeemCode returns tokens that say what the code did.
func (m *refModel) redeemCode(code *refIssued) (*refIssued, refAnswer) {
	if answer := m.stillGood(code, refCodeLife); answer != refIn {
		return nil, answer
	}
	if code.offline {
		m.drop(code.refCredential)
		code.session = m.fork(code.session, refOffline, 0)
		code.refCredential = code.session.refCredential
	}
	code.spent = m.now()
	return &refIssued{refGrant: code.refGrant, at: m.now(), roles: code.roles}, refIn
}

func (m *refModel) passwordGrant(u *refUser, password string, app *refFactor) (*refIssued, refAnswer) {
	opened, answer := m.direct(u, password, app, &m.client, refOffline, 0)
	if answer != refIn {
		return nil, answer
	}
	g := &refGrant{opened.session.refCredential, opened, true, nil}
	if answer = m.grantStands(g); answer != refIn {
		m.drop(g.refCredential)
		return nil, answer
	}
	return m.mint(g), refIn
}

// refresh starts from the present account. A token that comes a second time ends its grant,
// and so does a login that is too weak by now, if nobody can add to it.
func (m *refModel) refresh(old *refIssued) (*refIssued, refAnswer) {
	if !old.spent.IsZero() {
		m.drop(old.refCredential)
	}
	if !m.within(old.at, refRefreshLife) || m.idle(old.session) || !m.stands(old.refCredential) {
		return nil, refRefused
	}
	m.recheck(old.session)
	answer := m.grantStands(old.refGrant)
	if answer == refProveMore {
		if answer = refRefused; old.offline {
			m.drop(old.refCredential)
		}
	}
	if answer != refIn {
		return nil, answer
	}
	old.spent = m.now()
	return m.mint(old.refGrant), refIn
}

// memberLookUp is the registry's answer about an account that it has vouched for.
func (m *refModel) memberLookUp(u *refUser, sameAccount bool) refAnswer {
	if !sameAccount || u.blocked {
		return refRefused
	}
	answer := m.lookUp(u)
	if answer == refUnavailable || answer == refIn && u.hookErrs {
		return refUnavailable
	}
	if m.noteState(u); u.hookDemands {
		return refRefused
	}
	return answer
}
