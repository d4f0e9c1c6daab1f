package mfa

import (
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
)

// The rules in this file make sure that a weak proof never yields a stronger factor.

// HasAny reports whether the user has a second factor, even one that cannot be used now.
func (have *Inventory) HasAny() bool { return have.existing != 0 }

// HasStrong reports whether the user has a factor that is not weak. Recovery codes do not count.
func (have *Inventory) HasStrong() bool { return have.strongest() >= Standard }

func (have *Inventory) strongest() (best Strength) {
	for _, method := range have.existing.List() {
		best = max(best, method.Strength())
	}
	return best
}

// codeProof is what one of the user's present recovery codes would prove.
func (have *Inventory) codeProof() Proved {
	return Proved{Method: RecoveryCode, IssuedFor: Method(have.Codes().IssuedFor)}
}

// Accepted returns those of the user's usable methods that a rule with this set accepts.
func (have *Inventory) Accepted(set Methods) Methods {
	if !set.Accepts(have.codeProof()) {
		set = set.Without(RecoveryCode)
	}
	return have.Usable & set
}

// ToChange returns the methods of which the user must prove one to change their account.
// A weak one is left out if they have a better one: otherwise whoever took over their phone
// number could replace it.
//
// To add or remove a factor, name its method. The proof must then be as strong as that
// method, if the user has anything so strong. Recent lists what they have just proved.
func (have *Inventory) ToChange(method Method, recent []Proved) Methods {
	// A recovery code that was just used may be from an earlier, weaker set.
	codes := have.codeProof().Strength()
	for _, proved := range recent {
		if proved.Method == RecoveryCode {
			codes = min(codes, proved.Strength())
		}
	}
	atLeast := func(floor Strength) Methods {
		return have.Usable.where(func(m Method) bool { return m.Strength() >= floor || m == RecoveryCode && codes >= floor })
	}

	var floor Strength
	if have.HasStrong() {
		floor = Standard
	}
	if asStrong := atLeast(max(floor, method.Strength())); asStrong.Without(RecoveryCode) != 0 {
		return asStrong
	}
	return atLeast(floor)
}

// Addable returns the methods of which the user could add a factor, given enough proof.
func (have *Inventory) Addable() Methods {
	if len(have.Enrolled) >= maxFactors {
		return 0
	}
	return have.service.Offered & have.enrollable
}

// NeedsLink reports whether the policy lets the user enrol a method only with an
// operator's link. Where links are required, that is so for their first enrolment, and for
// any method that would let them into an application that their present factors do not.
func (have *Inventory) NeedsLink(method Method) bool {
	switch {
	case !have.service.LinksOnly:
		return false
	case !have.HasAny():
		return true
	case !have.HasStrong():
		return !method.IsWeak()
	}
	strong := have.existing.where(func(m Method) bool { return !m.IsWeak() })
	return method.Strength() > have.strongest() && slices.ContainsFunc(have.service.Demanded(), func(set Methods) bool {
		return set.Has(method) && set&strong == 0
	})
}

// LinkAdds returns the method that an enrolment link should lead the user to add. It
// returns "" if they have no factor, since their login then asks for one anyway.
func (have *Inventory) LinkAdds() Method {
	better := have.Addable().where(func(m Method) bool {
		return !m.IsWeak() && (!have.HasStrong() || m.Strength() > Standard)
	})
	switch {
	case better == 0 || !have.HasAny():
		return ""
	case better.Has(DefaultEnrolment):
		return DefaultEnrolment
	}
	return better.List()[0]
}

// DefaultEnrolment is offered first to a user who must enrol: everyone can run an app.
const DefaultEnrolment = TOTP

// HasOtherThan reports whether the user would still have a factor without this one.
func (have *Inventory) HasOtherThan(f Factor) bool {
	return len(have.Enrolled) > 1 || have.Usable.Without(f.Method, RecoveryCode) != 0
}

// WhyUnusable returns the refusal of a user who has a factor and cannot prove it.
func (have *Inventory) WhyUnusable() *delegate.Refusal {
	for _, method := range slices.Backward(have.existing.List()) {
		if why := have.byMethod[method].Describe().WhyUnusable; why != nil {
			return why
		}
	}
	return verifier.Unusable("none of the user's second factors can be used")
}

// WhyNotAddable returns the refusal of a user who can add none of the wanted methods.
func (have *Inventory) WhyNotAddable(wanted Methods) *delegate.Refusal {
	for _, method := range wanted.List() {
		if why := have.byMethod[method].Describe().WhyNotEnrollable; why != nil {
			return why
		}
	}
	return &delegate.Refusal{
		Reason: delegate.AccessDenied, Detail: "no second factor that would do can be enrolled", Message: messages.English("factor.not_addable"),
	}
}
