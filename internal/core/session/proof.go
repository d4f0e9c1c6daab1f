package session

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
)

// Proof says how and when a user proved who they are. It is fixed when a
// cookie is issued, so a stolen cookie gains nothing from a later, stronger login.
type Proof struct {
	// At is when a login that included the first factor was finished.
	At time.Time `json:"at"`

	// Passwordless is set if that factor was not a password.
	Passwordless bool `json:"passwordless,omitempty"`

	Factors []mfa.Proved `json:"factors,omitempty"`
}

// Strongest returns the strongest method that was proved since a time, or "". A recovery
// code counts as the method that it was issued for.
func (p Proof) Strongest(since time.Time) (best mfa.Method) {
	for _, f := range p.Factors {
		if !f.At.Before(since) && f.Strength() > best.Strength() {
			best = f.CountsAs()
		}
	}
	return best
}

// With returns the proof with a factor added or renewed.
func (p Proof) With(method mfa.Method, at time.Time) Proof {
	return p.WithFactor(mfa.Proved{Method: method, At: at})
}

// WithFactor is like With, for a factor that may be a recovery code.
func (p Proof) WithFactor(added mfa.Proved) Proof {
	p.Factors = slices.DeleteFunc(slices.Clone(p.Factors), func(f mfa.Proved) bool { return f.Method == added.Method })
	p.Factors = append(p.Factors, added)
	return p
}

// Equal reports whether two proofs are the same.
func (p Proof) Equal(other Proof) bool {
	return p.At.Equal(other.At) && slices.EqualFunc(p.Factors, other.Factors, func(a, b mfa.Proved) bool {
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

// AMR returns the methods that were used, for the claim of that name. A trusted
// browser counts as "mfa" and as no method.
func (p Proof) AMR() []string {
	var values []string
	if !p.Passwordless {
		values = append(values, "pwd")
	}
	for _, f := range p.Factors {
		if value := f.Method.Kind().AMR; !f.At.IsZero() && !slices.Contains(values, value) {
			values = append(values, value)
		}
	}
	if len(p.Factors) > 0 {
		values = append(values, "mfa")
	}
	return values
}

// Need is what an application asks of a [Proof].
type Need struct {
	SecondFactor bool `json:"second_factor,omitempty"`

	// Methods are the second factors that will do. Default: any.
	Methods mfa.Methods `json:"methods,omitempty"`

	// Since is the earliest time at which a proof may have been given.
	Since time.Time `json:"since,omitzero"`
}

// FirstFactorMeets reports whether the first factor is recent enough.
func (p Proof) FirstFactorMeets(need Need) bool { return !p.At.Before(need.Since) }

// SecondFactorMeets reports whether no further second factor is needed.
func (p Proof) SecondFactorMeets(need Need) bool {
	return !need.SecondFactor || slices.ContainsFunc(p.Factors, func(f mfa.Proved) bool {
		return (need.Methods == 0 || need.Methods.Accepts(f)) && !f.At.Before(need.Since)
	})
}

// Meets reports whether nothing more needs to be proved.
func (p Proof) Meets(need Need) bool { return p.FirstFactorMeets(need) && p.SecondFactorMeets(need) }

// asReported returns the part of a session's proof that a token's auth_time and amr claim,
// so that the token gains nothing from a later login.
func (p Proof) asReported(at time.Time, amr []string) Proof {
	reported := Proof{At: at, Passwordless: p.Passwordless}
	named := slices.ContainsFunc(amr, func(value string) bool { return value != "pwd" && value != "mfa" })
	for _, f := range p.Factors {
		switch {
		case slices.Contains(amr, f.Method.Kind().AMR) && f.At.After(at):
			f.At = at
			reported = reported.WithFactor(f)
		case slices.Contains(amr, f.Method.Kind().AMR):
			reported = reported.WithFactor(f)
		case slices.Contains(amr, "mfa") && !named && len(reported.Factors) == 0:
			reported = reported.With(f.Method, time.Time{}) // "mfa" with no method means a trusted browser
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
		_ = json.Unmarshal([]byte(detail), &p) // on failure, the proof is empty
		return p
	})
}

// FreshLife is how recent a proof must be for a change to the account.
const FreshLife = 10 * time.Minute

// NeedToChange returns what the holder of a proof must have proved to change their
// account. To add or remove a second factor, name its method.
func (p Proof) NeedToChange(have *mfa.Inventory, method mfa.Method, now time.Time) Need {
	since := now.Add(-FreshLife)
	recent := slices.DeleteFunc(slices.Clone(p.Factors), func(f mfa.Proved) bool { return f.At.Before(since) })
	return Need{SecondFactor: have.HasAny(), Methods: have.ToChange(method, recent), Since: since}
}
