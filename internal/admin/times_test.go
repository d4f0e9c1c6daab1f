package admin

import (
	"testing"
	"time"
)

func FuzzALengthReadsBackAsItIsShown(f *testing.F) {
	for _, seed := range []string{"", "90m", "7 D", "65535d", "forever", "-1h", "1h0m10s", "10h", "2027-03-01 09:30"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		now := time.Date(2027, 3, 1, 9, 0, 0, 0, time.UTC)
		when, timeErr := ParseTime(text, now, time.UTC)
		length, err := ParseLength(text)
		if err != nil {
			return
		}
		if again, err := ParseLength(FormatLength(length)); err != nil || again != length {
			t.Errorf("%q is shown as %q, which reads as %s, %v", text, FormatLength(length), again, err)
		}
		if timeErr == nil && when.After(now) {
			t.Errorf("%q ago is %s", text, when)
		}
	})
}
