package secret

import (
	"errors"
	"testing"
)

func TestSealedValueOpensOnlyUnderItsOwnKey(t *testing.T) {
	root := NewKey("material")
	sealed := root.For("ab", "c").Seal([]byte("value"))
	if got, err := root.For("ab", "c").Open(sealed); string(got) != "value" || err != nil {
		t.Fatalf("got %q, %v", got, err)
	}
	for _, other := range []Key{root, root.For("a", "bc"), root.For("abc"), NewKey("other").For("ab", "c")} {
		if _, err := other.Open(sealed); !errors.Is(err, ErrUnreadable) {
			t.Errorf("another key opened it: %v", err)
		}
	}
	for i := range sealed {
		altered := append([]byte{}, sealed...)
		altered[i] ^= 1
		for _, damaged := range [][]byte{altered, sealed[:i]} {
			if _, err := root.For("ab", "c").Open(damaged); err == nil {
				t.Fatalf("a value that was damaged at byte %d opened", i)
			}
		}
	}
}
