package session

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"
)

// Method is a kind of second factor.
type Method string

// The methods.
const (
	Passkey      Method = "passkey"
	TOTP         Method = "totp"
	SMS          Method = "sms"
	RecoveryCode Method = "recovery_code"
)

// byPreference also fixes the bits of [Methods], which are stored: only append.
var byPreference = [...]Method{Passkey, TOTP, SMS, RecoveryCode}

// byStrength is the one order of strength, the weakest first. A recovery code is as
// strong as the factor that it was made with.
var byStrength = [...]Method{SMS, TOTP, Passkey}

// WeakerThan reports whether a method comes before another in the order of strength.
func (m Method) WeakerThan(other Method) bool {
	return slices.Index(byStrength[:], m) < slices.Index(byStrength[:], other)
}

// Methods is a set of methods.
type Methods uint8

// MethodsOf returns the set of the methods that it knows among those given.
func MethodsOf[Name ~string](names ...Name) Methods {
	var set Methods
	for _, name := range names {
		if i := slices.Index(byPreference[:], Method(name)); i >= 0 {
			set |= 1 << i
		}
	}
	return set
}

// Has reports whether a method is in the set.
func (set Methods) Has(method Method) bool { return set&MethodsOf(method) != 0 }

// Without returns the set less some methods.
func (set Methods) Without(methods ...Method) Methods { return set &^ MethodsOf(methods...) }

// List returns the methods, best first.
func (set Methods) List() []Method {
	return slices.DeleteFunc(slices.Clone(byPreference[:]), func(m Method) bool { return !set.Has(m) })
}

// AtLeast returns those of the methods that are no weaker than one. Recovery codes,
// of the given worth, count by that.
func (set Methods) AtLeast(floor, codeWorth Method) Methods {
	for _, method := range set.List() {
		if (Factor{Method: method, Worth: codeWorth}).strength().WeakerThan(floor) {
			set = set.Without(method)
		}
	}
	return set
}

// Takes reports whether a factor is of a kind that will do. Where a text will not,
// neither will a recovery code that was had for a text.
func (set Methods) Takes(f Factor) bool {
	return set.Has(f.Method) && (f.Worth != SMS || set.Has(SMS) || set == MethodsOf(RecoveryCode))
}

// Proof says how and when a visitor proved who they are. It is fixed when a
// cookie is issued, so a stolen cookie gains nothing from a later, stronger login.
type Proof struct {
	// At is when a login that included the first factor was finished.
	At time.Time `json:"at"`

	// Passwordless is set if that factor was not a password.
	Passwordless bool `json:"passwordless,omitempty"`

	Factors []Factor `json:"factors,omitempty"`
}

// Factor is one second factor of a [Proof].
type Factor struct {
	Method Method `json:"method"`

	// At is zero where a trusted browser stood in for the method, so that it
	// meets no need for a recent proof.
	At time.Time `json:"at,omitzero"`

	// Worth is, for a recovery code, the method that it was made with.
	Worth Method `json:"worth,omitempty"`
}

func (f Factor) strength() Method {
	if f.Method == RecoveryCode {
		return cmp.Or(f.Worth, TOTP) // the first release did not keep it
	}
	return f.Method
}

// Strongest returns the strength of the best factor that was proved since a time, or "".
func (p Proof) Strongest(since time.Time) (best Method) {
	for _, f := range p.Factors {
		if !f.At.Before(since) && best.WeakerThan(f.strength()) {
			best = f.strength()
		}
	}
	return best
}

// With returns the proof with a factor added or renewed.
func (p Proof) With(method Method, at time.Time) Proof {
	return p.WithFactor(Factor{Method: method, At: at})
}

// WithFactor is like With, for a factor that may be a recovery code.
func (p Proof) WithFactor(added Factor) Proof {
	p.Factors = slices.DeleteFunc(slices.Clone(p.Factors), func(f Factor) bool { return f.Method == added.Method })
	p.Factors = append(p.Factors, added)
	return p
}

// Equal reports whether two proofs are the same.
func (p Proof) Equal(other Proof) bool {
	return p.At.Equal(other.At) && slices.EqualFunc(p.Factors, other.Factors, func(a, b Factor) bool {
		return a.Method == b.Method && a.At.Equal(b.At)
	})
}

// String lists what was proved.
func (p Proof) String() string {
	parts := []string{"password"}
	if p.Passwordless {
		parts[0] = "no password"
	}
	for _, f := range p.Factors {
		if f.At.IsZero() {
			f.Method = "trusted browser"
		}
		parts = append(parts, string(f.Method))
	}
	return strings.Join(parts, ", ")
}

// The values of [Proof.ACR].
const (
	OneFactorACR = "urn:gatehouse:acr:1fa"
	TwoFactorACR = "urn:gatehouse:acr:2fa"
)

// ACR returns the proof's class, for the claim of that name.
func (p Proof) ACR() string {
	if len(p.Factors) > 0 {
		return TwoFactorACR
	}
	return OneFactorACR
}

// amrValues are from RFC 8176 and, for "pop", the IANA registry that it set up.
var amrValues = map[Method]string{Passkey: "pop", TOTP: "otp", SMS: "sms", RecoveryCode: "otp"}

// AMR returns the methods that were used, for the claim of that name. A trusted
// browser counts as "mfa" and as no method.
func (p Proof) AMR() []string {
	var values []string
	if !p.Passwordless {
		values = append(values, "pwd")
	}
	for _, f := range p.Factors {
		if value := amrValues[f.Method]; !f.At.IsZero() && !slices.Contains(values, value) {
			values = append(values, value)
		}
	}
	if len(p.Factors) > 0 {
		values = append(values, "mfa")
	}
	return values
}

// Need is what a place asks of a [Proof].
type Need struct {
	SecondFactor bool `json:"second_factor,omitempty"`

	// Methods are the second factors that will do. Default: any.
	Methods Methods `json:"methods,omitempty"`

	// Since is the earliest time at which a proof may have been given.
	Since time.Time `json:"since,omitzero"`
}

// PasswordMeets reports whether the first factor is recent enough.
func (p Proof) PasswordMeets(need Need) bool { return !p.At.Before(need.Since) }

// FactorMeets reports whether no further second factor is needed.
func (p Proof) FactorMeets(need Need) bool {
	return !need.SecondFactor || slices.ContainsFunc(p.Factors, func(f Factor) bool {
		return (need.Methods == 0 || need.Methods.Takes(f)) && !f.At.Before(need.Since)
	})
}

// Meets reports whether nothing more needs to be proved.
func (p Proof) Meets(need Need) bool { return p.PasswordMeets(need) && p.FactorMeets(need) }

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

// asReported cuts a session's latest proof down to what a token reports of its own
// login, so that the token gains nothing from a later one.
func (p Proof) asReported(at time.Time, amr []string) Proof {
	reported := Proof{At: at, Passwordless: p.Passwordless}
	named := slices.ContainsFunc(amr, func(value string) bool { return value != "pwd" && value != "mfa" })
	for _, f := range p.Factors {
		switch {
		case slices.Contains(amr, amrValues[f.Method]) && f.At.After(at):
			f.At = at
			reported = reported.WithFactor(f)
		case slices.Contains(amr, amrValues[f.Method]):
			reported = reported.WithFactor(f)
		case slices.Contains(amr, "mfa") && !named && len(reported.Factors) == 0:
			reported = reported.With(f.Method, time.Time{}) // a trusted browser, which comes first
		}
	}
	return reported
}

// Detail returns the proof as the issuer keeps it with a grant.
func (p Proof) Detail() string {
	text, _ := json.Marshal(p) // holds nothing that can fail
	return string(text)
}

// ProofOf returns the proof behind one of the session's grants. A grant of the first
// release has no detail, and is judged by what its tokens report.
func (s *Session) ProofOf(detail string, at time.Time, amr []string) Proof {
	if detail == "" {
		return s.Proof.asReported(at, amr)
	}
	type key string
	return *Memo(s, key(detail), func() (p Proof) {
		_ = json.Unmarshal([]byte(detail), &p) // what is unreadable proves nothing
		return p
	})
}
