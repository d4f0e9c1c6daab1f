package engine

// The reference model's account page and console.

import (
	"slices"
	"time"
)

var refConsole = refPlace{application: refLoginSite, allow: refNaming{role: refAdmins, byDN: true}, kinds: refAnyKind}

func (m *refModel) factorsOf(u *refUser, kinds refKinds) []*refFactor {
	return slices.DeleteFunc(slices.Clone(u.factors), func(f *refFactor) bool { return f.kind&kinds == 0 || !m.alive(f.refCredential) })
}

func (m *refModel) addFactor(u *refUser, kind, worth refKinds) *refFactor {
	u.factors = append(u.factors, &refFactor{m.issue(u, refFactors, 0, nil), kind, worth, 10})
	return u.factors[len(u.factors)-1]
}

func (m *refModel) dropCodes(u *refUser) {
	for _, codes := range m.factorsOf(u, refCodes) {
		m.drop(codes.refCredential)
	}
}

func (m *refModel) issueCodes(u *refUser, worth refKinds) {
	m.dropCodes(u)
	m.addFactor(u, refCodes, worth)
	u.owedCodes = false
}

// ownPage is the answer of the account page, which is no application.
func (m *refModel) ownPage(c *refCookie) (refAnswer, refNeed) {
	if c == nil {
		return refProveMore, refNeed{}
	}
	if need, _ := m.needOf(c.session.user, c.session.refRights, refNeed{}); !c.proof.meets(need) {
		return refProveMore, refNeed{}
	}
	return refIn, refNeed{}
}

// changePage is the answer of a page that leads to a change to the account.
func (m *refModel) changePage(c *refCookie) (refAnswer, refNeed) {
	if answer, need := m.ownPage(c); answer != refIn {
		return answer, need
	}
	if need := m.guardOf(c.session.user).toChange(0, c.proof, m.now()); !c.proof.meets(need) {
		return refProveMore, need
	}
	return refIn, refNeed{}
}

// post sends a form of the account page, which has the effect if the page admits the visitor.
func (m *refModel) post(jar *refJar, page func(*refCookie) (refAnswer, refNeed), effect func(*refCookie) refAnswer) refAnswer {
	cookie, answer := m.current(jar)
	if answer != refUnavailable {
		answer, _ = page(cookie)
	}
	if answer != refIn {
		return answer
	}
	return effect(cookie)
}

// outlive ends a user's sessions, and moves this browser alone to a new one.
func (m *refModel) outlive(jar *refJar, event string) refAnswer {
	old := jar.cookie.session
	lived := m.alive(old.refCredential)
	if m.happen(old.user, event, nil); lived {
		s := m.fork(old, refCookies, 0)
		s.expires = old.expires
		jar.cookie, jar.known = &refCookie{session: s, proof: jar.cookie.proof}, m.issue(old.user, refKnown, 0, nil)
	}
	return refIn
}

func (m *refModel) endOthers(jar *refJar) refAnswer {
	return m.post(jar, m.changePage, func(*refCookie) refAnswer { return m.outlive(jar, refEndSessions) })
}

// changePassword needs no recent password, since the form asks for it.
func (m *refModel) changePassword(jar *refJar, old string, beforeTry, changeEntry func()) refAnswer {
	return m.post(jar, m.ownPage, func(c *refCookie) refAnswer {
		u := c.session.user
		if !c.proof.hasFactor(m.guardOf(u).toChange(0, c.proof, m.now())) {
			return refProveMore
		}
		beforeTry()
		switch try := m.tryPassword(u, old, jar.known); {
		case try.barred:
			m.dropHash(u)
			return refCannot
		case try.answer == refRefused:
			return refCannot
		case try.answer == refUnavailable || m.lookUp(u) == refUnavailable:
			return refUnavailable
		}
		changeEntry()
		u.heardPasswordTime = u.passwordTime
		return m.outlive(jar, refNewPassword)
	})
}

func (m *refModel) removeFactor(jar *refJar, f *refFactor) refAnswer {
	return m.post(jar, m.changePage, func(c *refCookie) refAnswer {
		u := c.session.user
		if !c.proof.meets(m.guardOf(u).toChange(f.kind, c.proof, m.now())) {
			return refProveMore
		}
		last := len(m.factorsOf(u, refAnyKind&^refCodes)) == 1
		if need, _ := m.needOf(u, c.session.refRights, refNeed{}); last && need.kinds != 0 {
			return refCannot
		} else if last {
			m.dropCodes(u)
		}
		m.happen(u, refFactorChange, f.refCredential)
		return refIn
	})
}

func (m *refModel) newCodes(jar *refJar) refAnswer {
	return m.post(jar, m.changePage, func(c *refCookie) refAnswer {
		if guard := m.guardOf(c.session.user); guard.kinds == 0 || m.links && !guard.strong() {
			return refCannot
		}
		m.issueCodes(c.session.user, c.proof.strongest(m.now().Add(-refFresh)))
		return refShowsCodes
	})
}

// refToken is a personal access token.
type refToken struct {
	refCookie
	origin string
}

// newToken makes one for an application that would take it, if the account can be re-checked.
func (m *refModel) newToken(jar *refJar, origin string) (token *refToken, _ refAnswer) {
	answer := m.post(jar, m.changePage, func(c *refCookie) refAnswer {
		s, u := c.session, c.session.user
		switch answer := m.lookUp(u); {
		case u.source != refDirectory:
			return refCannot
		case answer == refRefused:
			m.dropHash(u)
			return refForbidden
		case answer == refUnavailable || u.hookErrs:
			return refUnavailable
		case u.hookDemands:
			return refForbidden
		case !slices.ContainsFunc(m.places, func(p *refPlace) bool { return p.application == origin && m.predicts(p, u, s.refRights) }):
			return refCannot
		}
		s.askHook(origin)
		token = &refToken{refCookie{session: m.fork(s, refTokens, 7*24*time.Hour), proof: c.proof}, origin}
		return refIn
	})
	return token, answer
}

// operate is a change in the console. It takes a login of the last hour, and asks the
// directory about the operator at once.
func (m *refModel) operate(jar *refJar) refAnswer {
	return m.post(jar, m.gate(&refConsole), func(c *refCookie) refAnswer {
		s := c.session
		need := refNeed{m.guardOf(s.user).toChange(0, c.proof, m.now()).kinds, m.now().Add(-time.Hour)}
		if answer, _ := m.changePage(c); answer == refIn || need.kinds == 0 {
			need.kinds = refAnyKind
		}
		if !c.proof.meets(need) {
			return refProveMore
		}
		if m.recheck(s); !m.alive(s.refCredential) {
			return refProveMore
		} else if !m.grants(refConsole.allow, s.user, s.refRights) {
			return refForbidden
		}
		return refIn
	})
}

// invite returns a link, which ends the user's earlier one.
func (m *refModel) invite(u *refUser) *refCredential {
	m.drop(u.link)
	u.link = m.issue(u, refLinks, 72*time.Hour, nil)
	return u.link
}

// check is what auth check should say that a login would come to.
func (m *refModel) check(u *refUser, password string) refTry {
	try := m.dryTry(u, password, nil)
	switch {
	case try.barred:
		m.dropHash(u)
	case try.answer != refIn:
	case u.hookErrs:
		try.answer = refUnavailable
	case u.blocked:
		try.answer = refRefused
	default:
		try.answer = m.next(&refLogin{refCredential: &refCredential{user: u}, refRights: try.rights, began: m.now(), expired: try.expired})
	}
	return try
}
