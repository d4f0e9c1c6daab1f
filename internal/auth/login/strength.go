package login

import (
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// These rules keep a weaker proof from yielding a stronger credential.

// strong reports whether the user has something better than a text.
func (have inventory) strong() bool { return have.usable.Has(session.TOTP) || len(have.passkeys) > 0 }

// accepted returns those of the user's methods that would meet a need.
func (have inventory) accepted(methods session.Methods) session.Methods {
	if !methods.Takes(session.Factor{Method: session.RecoveryCode, Worth: have.codes.Worth}) {
		methods = methods.Without(session.RecoveryCode)
	}
	return have.usable & methods
}

// freshNeed is what any change to the account asks. A text will not do for a user
// who has something better, or whoever takes over the number could replace that.
func (have inventory) freshNeed(now time.Time) session.Need {
	need := session.Need{SecondFactor: have.exist(), Methods: have.usable, Since: now.Add(-FreshLife)}
	if have.strong() {
		need.Methods = have.usable.AtLeast(session.TOTP, have.codes.Worth)
	}
	return need
}

// needToChange is what adding or removing a factor asks: a proof as strong as that
// factor, if the user has one.
func (have inventory) needToChange(method session.Method, now time.Time) session.Need {
	need := have.freshNeed(now)
	if asStrong := need.Methods.AtLeast(method, have.codes.Worth); asStrong.Without(session.RecoveryCode) != 0 {
		need.Methods = asStrong
	}
	return need
}

// withoutLink returns the methods that a user can enrol with no link. Where links are
// needed, no factor buys one that opens more places than itself.
func (s *Service) withoutLink(have inventory) session.Methods {
	switch methods := s.Policy.Methods; {
	case !s.Policy.InvitationsOnly:
		return methods
	case have.strong() && len(have.passkeys) == 0 && s.HasPasskeyOnlyPlace():
		return methods.Without(session.Passkey)
	case have.strong():
		return methods
	case have.exist():
		return session.MethodsOf(session.SMS)
	}
	return 0
}

// needsLink reports whether a login's proof is too little by itself to enrol a method.
func (s *Service) needsLink(p *pending, have inventory, method session.Method) bool {
	return !s.withoutLink(have).Has(method) || !p.Proof.FactorMeets(have.needToChange(method, p.Began))
}
