package mfa

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

func TestStoredBitsAreThoseOfTheFirstRelease(t *testing.T) {
	for method, want := range map[Method]Methods{Passkey: 1, TOTP: 2, SMS: 4, RecoveryCode: 8} {
		if got := MethodsOf(method); got != want {
			t.Errorf("%s is stored as %d, want %d", method, got, want)
		}
	}
}

func TestOrderOfPreferenceIsApartFromTheBits(t *testing.T) {
	original := table
	t.Cleanup(func() { table = original })
	stored := MethodsOf(Passkey, SMS)

	table = Kinds()
	slices.Reverse(table)
	if got := stored.List(); !slices.Equal(got, []Method{SMS, Passkey}) {
		t.Errorf("with the rows reversed, a stored set reads as %v", got)
	}
}

func TestEveryRowIsComplete(t *testing.T) {
	taken := unknownMethod
	for _, kind := range table {
		bit := MethodsOf(kind.Method)
		if bit == 0 || taken&bit != 0 {
			t.Errorf("%s needs a name of its own, and a bit below 31 that no other row has", kind.Method)
		}
		taken |= bit

		w, missing := kind.Words, messages.Message{}
		if kind.AMR == "" || kind.Page == "" || kind.verifier == nil || w.InHistory == missing || w.Refused == missing {
			t.Errorf("%s needs AMR, Page, verifier, and the words InHistory and Refused", kind.Method)
		}
		if kind.Method != RecoveryCode && (kind.Strength == 0 || kind.EnrolPage == "" || slices.Contains([]messages.Message{w.Name, w.Switch, w.Add, w.EnrolmentRefused}, missing)) {
			t.Errorf("%s needs a Strength, an EnrolPage and all its Words", kind.Method)
		}
	}
}

func TestARecoveryCodeIsAcceptedWhereItsMethodWouldBe(t *testing.T) {
	for _, c := range []struct {
		set       Methods
		issuedFor Method
		want      bool
	}{
		{MethodsOf(TOTP, RecoveryCode), TOTP, true},
		{MethodsOf(TOTP, RecoveryCode), "", true}, // from the first release
		{MethodsOf(TOTP, RecoveryCode), SMS, false},
		{MethodsOf(TOTP, RecoveryCode), "of a later release", false},
		{MethodsOf(TOTP, SMS, RecoveryCode), SMS, true},
		{MethodsOf(RecoveryCode), SMS, true},
		{MethodsOf(Passkey), Passkey, false},
	} {
		if got := c.set.Accepts(Proved{Method: RecoveryCode, IssuedFor: c.issuedFor}); got != c.want {
			t.Errorf("%v accepts a code issued for %q: %t", c.set.List(), c.issuedFor, got)
		}
	}
}

func TestStateOfTheFirstReleaseIsRead(t *testing.T) {
	var state State
	stored := `{"totp":{"key":"AQID","algorithm":"SHA1","digits":6,"period":30},"challenge":"BA==","text":{"number":"+442079460000","tag":"x"}}`
	if err := json.Unmarshal([]byte(stored), &state); err != nil {
		t.Fatal(err)
	}
	if sent := state.SentBy(SMS); string(state.Secret.Key) != "\x01\x02\x03" || string(state.Challenge) != "\x04" || sent.To != "+442079460000" || sent.Tag != "x" {
		t.Errorf("read as %+v with %+v", state, sent)
	}
	state.ForgetCodes()
	if sent := state.SentBy(SMS); sent.Tag != "" {
		t.Errorf("a forgotten code is still %+v", sent)
	}
}
