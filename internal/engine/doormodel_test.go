package engine

// The files doormodel*_test.go are the reference model: what the manual promises about
// who gets in, said plainly. They use nothing of the product. This one has the accounts,
// what they hold, and what ends it.

import (
	"slices"
	"time"
)

// refAnswer is a verdict, or the page that a login waits at.
type refAnswer string

const (
	refIn          refAnswer = "in"
	refRefused     refAnswer = "401"
	refForbidden   refAnswer = "403"
	refCannot      refAnswer = "422"
	refUnavailable refAnswer = "503"
	refProveMore   refAnswer = "prove more"
)

const (
	refRecheck, refGrace  = 5 * time.Minute, 30 * time.Minute
	refIdle, refLifetime  = time.Hour, 8 * time.Hour
	refFresh, refMaxAge   = 10 * time.Minute, 20 * time.Minute
	refGuesses, refLockup = 3, 15 * time.Minute
	refUnanswered         = 10
	refTrustLife          = 12 * time.Hour
	refOutageLife         = 6 * time.Hour
)

// The rows of the table.
const (
	refCookies, refUnfinished, refTickets      = "session", "unfinished login", "ticket"
	refGrants, refOffline, refTokens           = "grant", "offline grant", "personal token"
	refRemembered, refTrusted, refKnown        = "remembered password", "trusted browser", "known browser"
	refLinks, refHashes, refFactors            = "link", "outage hash", "factor"
	refLogout, refEndSessions, refNewPassword  = "logout", "end sessions", "password change"
	refFactorChange, refFactorsReset           = "factor change", "factors reset"
	refDisabledHere, refDisabledThere, refGone = "disabled here", "disabled in the backend", "deleted"
)

// refHookDemand ends a session at its re-check, and is no event of the table.
const refHookDemand = "a hook's demand for a new password"

// refLoggedIn is all that came of a login.
var refLoggedIn = []string{refCookies, refUnfinished, refTickets, refGrants, refOffline, refTokens, refRemembered, refTrusted, refKnown}

// refEnds lists the kinds of which an event ends all that an account holds.
var refEnds = map[string][]string{
	refLogout:        nil,
	refEndSessions:   refLoggedIn,
	refNewPassword:   slices.Concat(refLoggedIn, []string{refHashes}),
	refFactorChange:  {refUnfinished, refTrusted},
	refFactorsReset:  slices.Concat(refLoggedIn, []string{refLinks, refFactors}),
	refDisabledHere:  slices.Concat(refLoggedIn, []string{refLinks, refHashes}),
	refDisabledThere: slices.Concat(refLoggedIn, []string{refLinks, refHashes}),
	refGone:          slices.Concat(refLoggedIn, []string{refLinks, refHashes, refFactors}),
}

// refCredential is anything that opens or eases a door.
type refCredential struct {
	kind    string
	user    *refUser
	expires time.Time // zero for never
	ended   bool

	// of is the session that it ends with, if any.
	of *refCredential

	// met are the events that found it alive.
	met []string
}

// refSource is who vouches for a user.
type refSource int

const (
	refDirectory refSource = iota
	refHook
	refProvider
)

// refRights are what a source said of a user.
type refRights struct {
	roles, unknown refRoles

	// passwordTime counts the changes of password that the directory tells of.
	passwordTime int
}

// refUser is a person: their entry at the source, and their account here.
type refUser struct {
	name   string
	source refSource

	refRights
	password        string
	mustChange      bool
	state           string // "", disabled, gone or locked
	errs, hookErrs  bool
	hookDemands     bool            // after_backend demands a new password
	vetoed          map[string]bool // by application
	exists, blocked bool

	heardPasswordTime int
	unanswered        time.Time // the last look-up that failed
	guesses           map[string]*refCount

	held      []*refCredential
	sessions  []*refSession
	factors   []*refFactor
	owedCodes bool
	link      *refCredential
	hash      *refHash
}

// refSession stands behind a browser's cookies, or behind a token.
type refSession struct {
	*refCredential
	refRights
	seen, checked, hookErred time.Time

	// consents are the applications that after_identity has let it into.
	consents []string

	// vouch is its login at the provider, if any, and staffOnly the admit line that it was held to.
	vouch     *refVouch
	staffOnly bool
}

// refModel is one installation.
type refModel struct {
	refConfig
	now   func() time.Time
	users []*refUser
	down  bool

	remembered map[string]*refMemory

	// reach hears of each cell of the table that an answer has depended on.
	reach func(kind, event string)
}

func (m *refModel) within(since time.Time, limit time.Duration) bool {
	return m.now().Sub(since) < limit
}

// issue returns a new credential. A life of zero has no end.
func (m *refModel) issue(u *refUser, kind string, life time.Duration, of *refCredential) *refCredential {
	c := &refCredential{kind: kind, user: u, of: of}
	if life > 0 {
		c.expires = m.now().Add(life)
	}
	u.held = append(u.held, c)
	return c
}

func (m *refModel) expired(c *refCredential) bool {
	return !c.expires.IsZero() && !m.now().Before(c.expires)
}

func (m *refModel) alive(c *refCredential) bool {
	return c != nil && !c.ended && !m.expired(c) && (c.of == nil || m.alive(c.of))
}

// stands is alive, for where an answer depends on it.
func (m *refModel) stands(c *refCredential) bool {
	if c == nil || m.expired(c) {
		return false
	}
	// A credential shows that it outlived an event by working, and else only what ended it.
	for i, event := range c.met {
		if m.alive(c) && !refEndsOne(c.kind, event) || c.ended && i == len(c.met)-1 {
			m.reach(c.kind, event)
		}
	}
	return m.alive(c)
}

// refEndsOne reports whether an event ends just one credential of a kind.
func refEndsOne(kind, event string) bool {
	return event == refLogout && slices.Contains([]string{refCookies, refUnfinished, refTickets, refGrants}, kind) ||
		event == refFactorChange && kind == refFactors
}

// drop ends a credential that was used up or replaced.
func (m *refModel) drop(c *refCredential) {
	if c != nil && !c.ended {
		c.ended, c.met = true, nil
	}
}

// happen applies an event, which may be about one credential, to an account.
func (m *refModel) happen(u *refUser, event string, that *refCredential) {
	for _, c := range slices.DeleteFunc(slices.Clone(u.held), func(c *refCredential) bool { return !m.alive(c) }) {
		c.met = append(c.met, event)
		c.ended = slices.Contains(refEnds[event], c.kind) || that != nil && (c == that || c.of == that)
	}
	if slices.Contains(refEnds[event], refFactors) {
		u.owedCodes = false
	}
}

func (m *refModel) newSession(u *refUser, kind string, life time.Duration, rights refRights, checked time.Time) *refSession {
	// Nobody would tell us of the end of an account that cannot be looked up.
	if life == 0 && (kind == refCookies || u.source == refHook || u.source == refProvider && !m.refreshes) {
		life = refLifetime
	}
	s := &refSession{refCredential: m.issue(u, kind, life, nil), refRights: rights, seen: m.now(), checked: checked}
	u.sessions = append(u.sessions, s)
	return s
}

// fork returns a session that knows what another does, and outlives its logout.
func (m *refModel) fork(from *refSession, kind string, life time.Duration) *refSession {
	s := m.newSession(from.user, kind, life, from.refRights, from.checked)
	s.consents, s.vouch, s.staffOnly = slices.Clone(from.consents), from.vouch, from.staffOnly
	return s
}

func (m *refModel) idle(s *refSession) bool {
	return s.kind == refCookies && !m.within(s.seen, refIdle)
}

// use says whether a session can be relied on.
func (m *refModel) use(s *refSession) refAnswer {
	if m.idle(s) {
		return refRefused
	}
	if m.hasOldRules(s) && !m.applyRules(s) {
		return refUnavailable
	}
	if !m.within(s.checked, refRecheck) {
		m.recheck(s)
	}
	switch {
	case !m.stands(s.refCredential):
		return refRefused
	case !m.within(s.checked, refRecheck+refGrace):
		return refUnavailable
	}
	return refIn
}

// recheck asks about one session now, unless that has just failed.
func (m *refModel) recheck(s *refSession) {
	const pause = 30 * time.Second
	switch {
	case !m.alive(s.refCredential) || m.within(s.user.unanswered, pause) || m.within(s.hookErred, pause):
	case s.vouch != nil:
		m.hearProvider(s)
	case s.user.source != refDirectory:
		s.checked = m.now()
	default:
		m.hear(s.user, s)
	}
}

// lookUp is the directory's answer about a user.
func (m *refModel) lookUp(u *refUser) refAnswer {
	switch {
	case m.down || u.errs:
		return refUnavailable
	case u.state != "":
		return refRefused
	}
	return refIn
}

// hear looks a user up, and applies the answer to the account and to some sessions.
func (m *refModel) hear(u *refUser, sessions ...*refSession) {
	answer := m.lookUp(u)
	if u.unanswered = (time.Time{}); answer == refUnavailable {
		u.unanswered = m.now()
		return
	}
	m.noteState(u)
	for _, s := range sessions {
		switch {
		case u.state == "locked":
			m.drop(s.refCredential)
		case u.hookErrs:
			s.hookErred = m.now()
		case u.hookDemands:
			// Nobody is there to change the password, so the demand is a veto.
			if m.alive(s.refCredential) {
				m.endFor(s, refHookDemand)
			}
		default:
			s.renew(u.refRights, m.now())
		}
	}
}

// noteState acts on what the directory has just said of a user.
func (m *refModel) noteState(u *refUser) {
	switch u.state {
	case "":
		m.notePasswordTime(u, u.refRights)
	case "locked":
		m.dropHash(u)
	default:
		m.happen(u, refDisabledThere, nil)
	}
}

func (m *refModel) notePasswordTime(u *refUser, told refRights) {
	if told.passwordTime <= u.heardPasswordTime {
		return
	}
	u.heardPasswordTime = told.passwordTime
	hash := u.hash
	ofNewPassword := hash != nil && m.alive(hash.refCredential) && hash.passwordTime >= told.passwordTime
	if m.happen(u, refNewPassword, nil); ofNewPassword {
		hash.ended, hash.met = false, nil
	}
}

func (s *refSession) renew(rights refRights, checked time.Time) {
	if rights != s.refRights {
		s.consents = nil
	}
	s.refRights, s.checked = rights, checked
}

// restart loses only what spares a backend a question.
func (m *refModel) restart() {
	clear(m.remembered)
	for _, u := range m.users {
		u.unanswered = time.Time{}
		for _, s := range u.sessions {
			s.hookErred = time.Time{}
		}
	}
}

// owedACheck reports whether the background must ask about a user. It may ask about more.
func (m *refModel) owedACheck(u *refUser) bool {
	stored := func(c *refCredential) bool {
		return m.alive(c) && (c.kind == refTrusted || c.kind == refLinks || c.kind == refUnfinished)
	}
	return u.source == refDirectory && u.exists && !u.blocked && (slices.ContainsFunc(u.held, stored) ||
		slices.ContainsFunc(u.sessions, func(s *refSession) bool { return m.alive(s.refCredential) && !m.idle(s) && s.kind != refOffline }))
}
