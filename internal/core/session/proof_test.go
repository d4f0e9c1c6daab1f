package session

import (
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
)

var noon = time.Date(2027, 3, 1, 12, 0, 0, 0, time.UTC)

func TestWhatAProofMeets(t *testing.T) {
	password := Proof{At: noon}
	app, trusted := password.With(mfa.TOTP, noon), password.With(mfa.TOTP, time.Time{})
	for name, c := range map[string]struct {
		proof Proof
		need  Need
		want  bool
	}{
		"nothing is asked":                {password, Need{}, true},
		"a factor is missing":             {password, Need{SecondFactor: true}, false},
		"any factor will do":              {app, Need{SecondFactor: true}, true},
		"another factor is asked":         {app, Need{SecondFactor: true, Methods: mfa.MethodsOf(mfa.Passkey)}, false},
		"just recent enough":              {app, Need{SecondFactor: true, Since: noon}, true},
		"too old":                         {app, Need{Since: noon.Add(time.Millisecond)}, false},
		"an old factor":                   {password.With(mfa.TOTP, noon.Add(-time.Hour)), Need{SecondFactor: true, Since: noon}, false},
		"a trusted browser":               {trusted, Need{SecondFactor: true}, true},
		"a trusted browser is not recent": {trusted, Need{SecondFactor: true, Since: noon.Add(-time.Hour)}, false},
	} {
		if got := c.proof.Meets(c.need); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestAMRClaimsOnlyWhatWasProved(t *testing.T) {
	password := Proof{At: noon}
	for want, proof := range map[string]Proof{
		"pwd":             password,
		"":                {At: noon, Passwordless: true},
		"pwd mfa":         password.With(mfa.Passkey, time.Time{}),
		"pwd sms pop mfa": password.With(mfa.SMS, noon).With(mfa.Passkey, noon),
		"pwd otp mfa":     password.With(mfa.TOTP, noon).With(mfa.RecoveryCode, noon),
	} {
		if got := strings.Join(proof.AMR(), " "); got != want {
			t.Errorf("%s: got %q, want %q", proof, got, want)
		}
	}
}

func TestAGrantGainsNothingFromItsSessionsLaterProof(t *testing.T) {
	first := Proof{At: noon}
	s := &Session{Proof: first.With(mfa.Passkey, noon.Add(time.Hour))}
	for name, detail := range map[string]string{"with detail": first.Detail(), "of the first release": ""} {
		if got := s.ProofOf(detail, noon, first.AMR()); !got.Equal(first) {
			t.Errorf("a grant %s has the proof %+v", name, got)
		}
	}
	if got := s.ProofOf("{damaged", noon, s.Proof.AMR()); !got.Equal(Proof{}) {
		t.Errorf("a damaged detail has the proof %+v", got)
	}
}
