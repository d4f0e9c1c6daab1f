package textfile

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func TestLine(t *testing.T) {
	for _, saved := range []string{" é ", " é \n", " é \r", " é \n  \n", "\xef\xbb\xbf é \r\n\r\n", "\xff\xfe \x00\xe9\x00 \x00\r\x00\n\x00", "\xfe\xff\x00 \x00\xe9\x00 "} {
		if got := Line([]byte(saved)); got != " é " {
			t.Errorf("%q reads as %q", saved, got)
		}
	}
}

func FuzzTextReadsAlikeHoweverItIsSaved(f *testing.F) {
	f.Add("pass word é 😀")
	f.Fuzz(func(t *testing.T, text string) {
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\r\n\ufeff") {
			Line([]byte(text)) // must not panic
			return
		}
		little, big := []byte{0xff, 0xfe}, []byte{0xfe, 0xff}
		for _, unit := range utf16.Encode([]rune(text + "\r\n")) {
			little, big = binary.LittleEndian.AppendUint16(little, unit), binary.BigEndian.AppendUint16(big, unit)
		}
		for _, saved := range [][]byte{[]byte(text), []byte("\ufeff" + text + "\n"), little, big} {
			if got := Line(saved); got != text {
				t.Errorf("%q reads as %q", saved, got)
			}
		}
	})
}
