package engine

// The reference model's first factors, and the limits on guessing.

import "time"

// refCount is a count of wrong passwords.
type refCount struct {
	n     int
	until time.Time
}

// refHash is the password that stands in for a directory that is down.
type refHash struct {
	*refCredential
	refRights
	password string
}

// The counts. A wrong password that no directory entry takes, or that a hook has seen,
// stands against the name that was typed.
const refByEntry, refByName, refByError = "entry", "name", "error"

func (m *refModel) count(u *refUser, by string, known bool) *refCount {
	if known {
		by += " in a known browser"
	}
	if c := u.guesses[by]; c == nil || !m.now().Before(c.until) {
		u.guesses[by] = new(refCount)
	}
	return u.guesses[by]
}

// tally counts a wrong password, or forgets them for a right one. A known browser has a
// limit of its own, so that strangers cannot lock its owner out.
func (m *refModel) tally(u *refUser, by string, known, wrong bool) {
	counts := []*refCount{m.count(u, by, false)}
	if known {
		counts = append(counts, m.count(u, by, true))
	}
	for _, c := range counts {
		if wrong {
			*c = refCount{c.n + 1, m.now().Add(refLockup)}
		} else {
			*c = refCount{}
		}
	}
}

func (m *refModel) dropHash(u *refUser) {
	if u.hash != nil {
		m.drop(u.hash.refCredential)
	}
}

// reviewHash is the background's: a hash must not bring back what its user has lost.
func (m *refModel) reviewHash(u *refUser) {
	if answer := m.lookUp(u); u.hash != nil && (answer == refRefused || answer == refIn && u.hash.refRights != u.refRights) {
		m.dropHash(u)
	}
}

// refTry is what came of a password.
type refTry struct {
	vouch  *refVouch
	answer refAnswer
	rights refRights

	// barred is set if the password was right, and the directory has the user disabled.
	barred bool

	// expired is set if it was right, and opens nothing until it has been changed.
	expired bool

	// confirmed is set if the directory itself accepted it.
	confirmed bool
}

// tryPassword is dryTry, and leaves a hash for the next outage.
func (m *refModel) tryPassword(u *refUser, password string, browser *refCredential) refTry {
	try := m.dryTry(u, password, browser)
	if try.confirmed && m.outage && !u.blocked {
		m.dropHash(u)
		u.hash = &refHash{m.issue(u, refHashes, refOutageLife, nil), u.refRights, password}
	}
	return try
}

// dryTry counts the try, whoever answers it and however.
func (m *refModel) dryTry(u *refUser, password string, browser *refCredential) refTry {
	lockedOut := max(m.count(u, refByName, false).n, m.count(u, refByEntry, false).n) >= refGuesses
	known := browser != nil && browser.user == u && (lockedOut && m.stands(browser) || m.alive(browser))
	errors := m.count(u, refByError, known)
	if m.count(u, refByName, known).n >= refGuesses {
		return refTry{answer: refRefused}
	} else if errors.n >= refUnanswered {
		return refTry{answer: refUnavailable}
	}
	try, seen := m.ask(u, password, known)
	try.expired = try.expired || try.answer == refIn && u.hookDemands
	switch seen = seen || m.passingHook; {
	case try.answer == refIn:
		m.tally(u, refByName, known, false)
	case try.answer == refRefused && seen:
		m.tally(u, refByName, known, true)
	case try.answer == refUnavailable && seen:
		if errors.n++; errors.n == 1 {
			errors.until = m.now().Add(time.Minute)
		}
	}
	return try
}

// ask also says whether the password was shown to the directory, and no entry's count took it.
func (m *refModel) ask(u *refUser, password string, known bool) (_ refTry, uncounted bool) {
	hashed := m.lookUp(u) == refUnavailable && u.hash != nil && m.stands(u.hash.refCredential)
	switch {
	case u.source == refHook && password == u.password:
		return refTry{answer: refIn, rights: u.refRights}, false
	case m.down && !hashed:
		return refTry{answer: refUnavailable}, false
	case !m.down && (u.source == refHook || u.state == "gone"):
		m.dropHash(u)
		return refTry{answer: refRefused}, true
	case m.count(u, refByEntry, known).n >= refGuesses:
		return refTry{answer: refRefused}, false
	case u.errs && !hashed:
		return refTry{answer: refUnavailable}, true
	}
	try := refTry{answer: refRefused}
	switch {
	case hashed && password == u.hash.password:
		try = refTry{answer: refIn, rights: u.hash.refRights}
	case hashed:
	case password == u.password && u.state == "" && u.mustChange:
		try = refTry{answer: refIn, rights: u.refRights, expired: true}
		m.dropHash(u)
	case password == u.password && u.state == "":
		try = refTry{answer: refIn, rights: u.refRights, confirmed: true}
	default:
		try.barred = password == u.password && u.state == "disabled"
		if try.barred && !u.exists || u.hash != nil && password == u.hash.password && !try.barred {
			m.dropHash(u)
		}
	}
	m.tally(u, refByEntry, known, try.answer != refIn)
	return try, false
}

// byPassword is a first factor by password, on any way in.
func (m *refModel) byPassword(u *refUser, password string, browser *refCredential) refTry {
	try := m.tryPassword(u, password, browser)
	if try.barred && u.exists {
		m.happen(u, refDisabledThere, nil)
	} else if try.answer == refIn {
		try.answer = m.accept(u, try.rights)
	}
	return try
}

// unattended is byPassword for a way in that cannot ask for a new password.
func (m *refModel) unattended(u *refUser, password string) refTry {
	try := m.byPassword(u, password, nil)
	if try.answer == refIn && try.expired {
		try.answer = refRefused
	}
	return try
}

// accept follows any first factor that was right.
func (m *refModel) accept(u *refUser, rights refRights) refAnswer {
	if u.hookErrs {
		return refUnavailable
	}
	if !u.exists {
		u.exists, u.heardPasswordTime = true, rights.passwordTime
	}
	if m.notePasswordTime(u, rights); u.blocked {
		return refRefused
	}
	return refIn
}
