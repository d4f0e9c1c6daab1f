package password

import (
	"context"
	"errors"
	"strings"
	"testing"
)

func TestVerifyTakesOnlyTheExactPassword(t *testing.T) {
	hash, err := Hash(t.Context(), " pässword ")
	if err != nil || !strings.HasPrefix(hash, "$argon2id$v=19$m=19456,t=2,p=1$") {
		t.Fatalf("got %q, %v", hash, err)
	}
	for password, want := range map[string]bool{" pässword ": true, "pässword": false, " pa\u0308ssword ": false} {
		if got, err := Verify(t.Context(), hash, password); got != want || err != nil {
			t.Errorf("%q: got %t, %v", password, got, err)
		}
	}
	for _, damaged := range []string{"", hash[:len(hash)-43], strings.Replace(hash, "19456", "99999999", 1), strings.Replace(hash, "t=2", "t=0", 1)} {
		if ok, err := Verify(t.Context(), damaged, " pässword "); ok || err == nil {
			t.Errorf("%q: got %t, %v", damaged, ok, err)
		}
	}
}

func TestHashingWaitsForAFreeSlot(t *testing.T) {
	for range cap(slots) {
		slots <- struct{}{}
		defer func() { <-slots }()
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Hash(ctx, "password"); !errors.Is(err, context.Canceled) {
		t.Errorf("with every slot taken: %v", err)
	}
}
