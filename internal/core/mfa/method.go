package mfa

import (
	"cmp"
	"slices"
	"time"
)

// Method names a kind of second factor.
type Method string

var noKind Kind

func (m Method) kind() *Kind {
	for i := range table {
		if table[i].Method == m {
			return &table[i]
		}
	}
	return &noKind
}

// Kind returns the method's row of the table, or the zero value if it has none.
func (m Method) Kind() Kind { return *m.kind() }

// Strength is how hard a kind of factor is to steal. The zero value is below all others.
type Strength int

// The strengths.
const (
	// Weak can be intercepted without the user's help, as a text can.
	Weak Strength = iota + 1
	// Standard needs something that the user holds, but can be phished.
	Standard
	// PhishingResistant works only on the site that it was enrolled for.
	PhishingResistant
)

// Strength returns the method's strength.
func (m Method) Strength() Strength { return m.kind().Strength }

// IsWeak reports whether the method is below [Standard]. An unknown one is.
func (m Method) IsWeak() bool { return m.Strength() < Standard }

// MethodOfAMR returns the method that another issuer's amr claim comes nearest to.
func MethodOfAMR(amr []string) Method {
	switch {
	case slices.Contains(amr, "pop") || slices.Contains(amr, "hwk"):
		return Passkey
	case slices.Contains(amr, "sms") || slices.Contains(amr, "tel"):
		return SMS
	}
	return TOTP
}

// Proved is a second factor that a user has proved.
type Proved struct {
	Method Method `json:"method"`

	// At is zero if a trusted browser took the place of the factor. Such a proof is
	// never recent.
	At time.Time `json:"at,omitzero"`

	// IssuedFor is, for a recovery code, the method that was proved to get it.
	IssuedFor Method `json:"worth,omitempty"`
}

// CountsAs returns the method whose strength the proof has. A recovery code counts as
// the method that it was issued for.
func (p Proved) CountsAs() Method {
	if p.Method == RecoveryCode {
		return cmp.Or(p.IssuedFor, TOTP) // the first release did not record it
	}
	return p.Method
}

// Strength returns the proof's strength.
func (p Proved) Strength() Strength { return p.CountsAs().Strength() }

// Methods is a set of methods.
type Methods uint32

// MethodsOf returns the set of the given methods, less any that are unknown.
func MethodsOf[Name ~string](names ...Name) Methods {
	var set Methods
	for _, name := range names {
		if kind := Method(name).kind(); kind != &noKind {
			set |= 1 << kind.bit
		}
	}
	return set
}

// Has reports whether a method is in the set.
func (set Methods) Has(method Method) bool { return set&MethodsOf(method) != 0 }

// Without returns the set less some methods.
func (set Methods) Without(methods ...Method) Methods { return set &^ MethodsOf(methods...) }

// List returns the methods in order of preference.
func (set Methods) List() []Method {
	methods := []Method{}
	for i := range table {
		if set.Has(table[i].Method) {
			methods = append(methods, table[i].Method)
		}
	}
	return methods
}

// where returns the methods of the set that pass a test.
func (set Methods) where(keep func(Method) bool) Methods {
	return MethodsOf(slices.DeleteFunc(set.List(), func(m Method) bool { return !keep(m) })...)
}

// Accepts reports whether a proof is of one of the methods. A recovery code that was
// issued for a weak method is accepted only where that method is, or where nothing
// but recovery codes is.
func (set Methods) Accepts(p Proved) bool {
	if !set.Has(p.Method) {
		return false
	}
	return p.Method != RecoveryCode || !p.CountsAs().IsWeak() || set.Has(p.IssuedFor) || set == MethodsOf(RecoveryCode)
}
