package engine

// The reference model's logins at the provider, and how their sessions follow them.

import "time"

// What a provider can do to a session, besides the events of the table.
const refProviderLogout, refProviderRefusal, refNewRules = "the provider's logout", "the provider's refusal", "new admit lines"

// refVouch is one login at the provider.
type refVouch struct {
	sid string

	// refRights are what the provider last said.
	refRights

	// revoked is known only to the provider, until it is asked.
	revoked, loggedOut bool
}

// admitsAtProvider is the admit line, which takes anyone or only staff.
func (m *refModel) admitsAtProvider(rights refRights) bool {
	return !m.staffOnly || rights.roles&refStaff != 0
}

// applyRules holds a session to the admit line of the moment, and reports whether it could.
func (m *refModel) applyRules(s *refSession) bool {
	switch {
	case !m.admitsAtProvider(s.vouch.refRights):
		m.endFor(s, refNewRules)
	case s.user.hookErrs:
		s.hookErred = m.now()
		return false
	default:
		s.renew(s.vouch.refRights, s.checked)
		s.staffOnly, s.hookErred = m.staffOnly, time.Time{}
	}
	return true
}

func (m *refModel) hasOldRules(s *refSession) bool {
	return s.vouch != nil && s.staffOnly != m.staffOnly && m.alive(s.refCredential)
}

// hearProvider re-checks a session, as far as the provider allows.
func (m *refModel) hearProvider(s *refSession) {
	switch {
	case !m.alive(s.refCredential):
	case m.refreshes && s.vouch.revoked:
		m.endFor(s, refProviderRefusal)
	case m.refreshes || m.hasOldRules(s):
		if m.refreshes {
			s.vouch.refRights = s.user.refRights
		}
		if m.applyRules(s) {
			s.checked = m.now()
		}
	default:
		s.checked = m.now()
	}
}

// logOutAtProvider is a logout in each browser that holds one of the logins.
func (m *refModel) logOutAtProvider(u *refUser, logins []*refVouch) {
	for _, login := range logins {
		login.loggedOut = true
	}
	for _, s := range u.sessions {
		if s.kind == refCookies && s.vouch.loggedOut && m.alive(s.refCredential) {
			m.endFor(s, refProviderLogout)
		}
	}
}

func (m *refModel) endFor(s *refSession, cause string) {
	s.ended, s.met = true, []string{cause}
}
