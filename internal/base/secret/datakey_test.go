package secret

import (
	"errors"
	"testing"
)

func TestDataKeyOutlastsEveryChangeOfTheOperatorsKeys(t *testing.T) {
	first, stored, err := OperatorKeys{Current: "a"}.Unwrap(nil)
	if other, _, _ := (OperatorKeys{Current: "a"}).Unwrap(nil); err != nil || other == first {
		t.Fatalf("two stores got one data key, or %v", err)
	}
	for i, step := range []struct {
		keys  OperatorKeys
		opens string // the keys that open the store afterwards
	}{
		{OperatorKeys{"b", "a"}, "ab"},
		{OperatorKeys{"a", ""}, "ab"}, // a node that is behind
		{OperatorKeys{"b", ""}, "b"},
		{OperatorKeys{"b", "a"}, "b"}, // again
		{OperatorKeys{"c", "b"}, "bc"},
		{OperatorKeys{"b", "c"}, "bc"}, // a change of mind
		{OperatorKeys{"b", "b"}, "bc"},
		{OperatorKeys{"b", ""}, "b"},
	} {
		var key Key
		if key, stored, err = step.keys.Unwrap(stored); err != nil || key != first {
			t.Fatalf("step %d gave another data key, or %v", i, err)
		}
		opens := ""
		for _, candidate := range []string{"a", "b", "c", ""} {
			if _, _, err := (OperatorKeys{Current: candidate}).Unwrap(stored); !errors.Is(err, ErrWrongKey) {
				opens += candidate
			}
		}
		if opens != step.opens || len(stored) != len(opens) {
			t.Errorf("after step %d, %q open %d copies; want %q", i, opens, len(stored), step.opens)
		}
	}
}
