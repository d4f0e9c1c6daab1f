// Package textfile reads text the way editors and shells save it. Start at [Decode].
package textfile

import (
	"bytes"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns data as UTF-8 with no byte-order mark. Windows PowerShell
// writes UTF-16 by default, and Notepad may add a mark to UTF-8. Data with no
// mark is returned unchanged, and so is UTF-16 that cannot be decoded, which the caller's
// check for UTF-8 then refuses.
func Decode(data []byte) []byte {
	decoded, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil || isUTF16(data) && bytes.ContainsRune(decoded, utf8.RuneError) {
		return data
	}
	return decoded
}

func isUTF16(data []byte) bool {
	return bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff"))
}

// Lines is [Decode] for a format that knows LF and CRLF, such as PEM. It also turns
// the CR with which some Mac programs end a line into LF.
func Lines(data []byte) []byte {
	return []byte(lineEnds.Replace(string(Decode(data))))
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Line returns the one line that data holds, without its line ending or blank lines
// after it. Its own spaces stay: they may be part of a password.
func Line(data []byte) string {
	return string(blankEnd.ReplaceAll(Decode(data), nil))
}

var blankEnd = regexp.MustCompile(`[\r\n][\r\n \t]*$`)
