package textfile

import "testing"

func TestLine(t *testing.T) {
	for _, saved := range []string{" é ", " é \n", " é \r", " é \n  \n", "\xef\xbb\xbf é \r\n\r\n", "\xff\xfe \x00\xe9\x00 \x00\r\x00\n\x00", "\xfe\xff\x00 \x00\xe9\x00 "} {
		if got := Line([]byte(saved)); got != " é " {
			t.Errorf("%q reads as %q", saved, got)
		}
	}
}
