package engine

// The reference model's rules: who may enter where, with what proof.

import (
	"slices"
	"time"
)

// refRoles is a set of roles.
type refRoles uint8

const (
	refStaff refRoles = 1 << iota
	refFinance
	refTemps
	refAdmins
)

// refKinds is a set of kinds of second factor. The first three are in order of strength.
type refKinds uint8

const (
	refText refKinds = 1 << iota
	refApp
	refPasskey
	refCodes

	refAnyKind = refText | refApp | refPasskey | refCodes
)

// refConfig is a configuration.
type refConfig struct {
	url, links, trust, outage, passingHook, issuerHook bool

	// keyHook is a get_credentials hook that reads programs' keys.
	keyHook bool

	// refreshes is whether the provider gives refresh tokens, and staffOnly is its admit line.
	refreshes, staffOnly bool

	// everyone, or else those whom factorFor names, need a second factor everywhere.
	everyone  bool
	factorFor refNaming

	// listed, unless it is empty, are the only roles that a source can give.
	listed refRoles

	places []*refPlace
	client refPlace
}

// refNaming names a user, or a role by its name or its group's DN, or nobody.
type refNaming struct {
	user string
	role refRoles
	byDN bool
}

// refPlace is a rule of an application.
type refPlace struct {
	application, path string
	allow, deny       refNaming
	kinds             refKinds // a second factor of these kinds is needed, if any
	recent            bool
}

// refProof is what a login proved.
type refProof struct {
	at      time.Time
	factors []refProved
}

// refProved has no time if a trusted browser stood in.
type refProved struct {
	kind, worth refKinds
	at          time.Time
}

// refNeed is what is asked of a proof.
type refNeed struct {
	kinds refKinds
	since time.Time
}

func (p refProof) with(added refProved) refProof {
	others := slices.DeleteFunc(slices.Clone(p.factors), func(f refProved) bool { return f.kind == added.kind })
	return refProof{p.at, append(others, added)}
}

// takes reports whether a factor will do. Codes had for a text open no more than a text.
func (kinds refKinds) takes(kind, worth refKinds) bool {
	return kinds&kind != 0 && (worth != refText || kinds&refText != 0)
}

func (p refProof) hasFactor(need refNeed) bool {
	return need.kinds == 0 || slices.ContainsFunc(p.factors, func(f refProved) bool {
		return need.kinds.takes(f.kind, f.worth) && !f.at.Before(need.since)
	})
}

func (p refProof) meets(need refNeed) bool { return !p.at.Before(need.since) && p.hasFactor(need) }

// strongest is the worth of the best factor since a time, and that of a text if there is none.
func (p refProof) strongest(since time.Time) refKinds {
	best := refText
	for _, f := range p.factors {
		if !f.at.Before(since) {
			best = max(best, f.worth)
		}
	}
	return best
}

// given returns the roles that applications are told of.
func (m *refModel) given(rights refRights) refRoles {
	if m.listed == 0 {
		return rights.roles
	}
	return rights.roles & m.listed
}

// grants is for a rule that lets in: it counts only what is sure and was given.
func (m *refModel) grants(n refNaming, u *refUser, rights refRights) bool {
	if n.byDN {
		return u.source == refDirectory && rights.roles&n.role != 0
	}
	return n.user == u.name || m.given(rights)&n.role != 0
}

// refRestricts is for a rule that keeps out or asks more: unknown is not empty.
func refRestricts(n refNaming, u *refUser, rights refRights) (surely, perhaps bool) {
	if n.byDN && u.source != refDirectory {
		return false, false
	}
	return n.user == u.name || rights.roles&n.role != 0, rights.unknown&n.role != 0
}

// allows says whether a place could admit a user at all.
func (m *refModel) allows(place *refPlace, u *refUser, rights refRights) refAnswer {
	denied, perhaps := refRestricts(place.deny, u, rights)
	switch {
	case denied || place.allow != refNaming{} && !m.grants(place.allow, u, rights):
		return refForbidden
	case perhaps:
		return refUnavailable
	}
	return refIn
}

// predicts is what a list of applications should say of a place.
func (m *refModel) predicts(place *refPlace, u *refUser, rights refRights) bool {
	return !u.blocked && m.allows(place, u, rights) == refIn && !u.vetoed[place.application]
}

func (m *refModel) needAt(place *refPlace) refNeed {
	need := refNeed{kinds: place.kinds}
	if place.recent {
		need.since = m.now().Add(-refMaxAge)
	}
	return need
}

// needOf adds what is asked of a user everywhere, and says if only a doubt asks it.
func (m *refModel) needOf(u *refUser, rights refRights, need refNeed) (_ refNeed, doubt bool) {
	surely, perhaps := refRestricts(m.factorFor, u, rights)
	if need.kinds == 0 && (m.everyone || surely || perhaps) {
		need.kinds, doubt = refAnyKind, !m.everyone && !surely
	}
	return need, doubt
}

// admit is the one admission. A program cannot be asked to settle a doubt with a factor.
func (m *refModel) admit(s *refSession, proof refProof, place *refPlace, program bool) (refAnswer, refNeed) {
	need, doubt := m.needOf(s.user, s.refRights, m.needAt(place))
	switch answer := m.allows(place, s.user, s.refRights); {
	case answer != refIn:
		return answer, need
	case doubt && program && !proof.hasFactor(need):
		return refUnavailable, need
	case !proof.meets(need):
		return refProveMore, need
	case !slices.Contains(s.consents, place.application) && !s.askHook(place.application):
		return refForbidden, need
	}
	return refIn, need
}

// askHook keeps a consent, and never a veto.
func (s *refSession) askHook(application string) bool {
	if s.user.vetoed[application] {
		return false
	}
	s.consents = append(s.consents, application)
	return true
}

// refFactor is an enrolled factor, or a sheet of recovery codes.
type refFactor struct {
	*refCredential
	kind, worth refKinds
	left        int // of the codes
}

// refGuard is what guards an account.
type refGuard struct{ kinds, codesWorth refKinds }

func (m *refModel) guardOf(u *refUser) (g refGuard) {
	for _, f := range u.factors {
		if !m.stands(f.refCredential) || f.kind == refCodes && f.left == 0 {
			continue
		}
		if g.kinds |= f.kind; f.kind == refCodes {
			g.codesWorth = f.worth
		}
	}
	return g
}

func (g refGuard) strong() bool { return g.kinds&(refApp|refPasskey) != 0 }

// toChange is what a change to the account asks: a recent login with a factor as strong
// as the one that it is about, if the user has such. A text never changes what a better
// factor guards.
func (g refGuard) toChange(about refKinds, proof refProof, now time.Time) refNeed {
	floor := refText
	if about == refPasskey && g.kinds&refPasskey != 0 {
		floor = refPasskey
	} else if g.strong() {
		floor = refApp
	}
	kinds := g.kinds &^ (floor - 1)
	usedWeakerCode := slices.ContainsFunc(proof.factors, func(f refProved) bool {
		return f.kind == refCodes && f.worth < floor && !f.at.Before(now.Add(-refFresh))
	})
	if g.codesWorth < floor || usedWeakerCode {
		kinds &^= refCodes
	}
	return refNeed{kinds, now.Add(-refFresh)}
}

// needsLink says whether a proof is too little to enrol a kind. Where links are required,
// no factor buys one that opens more than itself.
func (m *refModel) needsLink(g refGuard, kind refKinds, proof refProof, began time.Time) bool {
	passkeyOnly := slices.ContainsFunc(m.places, func(p *refPlace) bool { return p.kinds&(refPasskey|refApp) == refPasskey })
	opensMore := g.kinds == 0 || kind != refText && !g.strong() || kind == refPasskey && g.kinds&refPasskey == 0 && passkeyOnly
	return m.links && opensMore || !proof.hasFactor(g.toChange(kind, proof, began))
}
