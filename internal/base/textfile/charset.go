package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
)

// FromCharset returns data as UTF-8 with no byte-order mark. The charset is the one that
// came with it, or "". Nothing is replaced or guessed, since two names could become one.
func FromCharset(data []byte, charset string) ([]byte, error) {
	decoded, name := Decode(data), "UTF-16"
	encoding, unknown := htmlindex.Get(charset)
	switch {
	case bytes.HasPrefix(data, []byte("\ufeff")):
		return asUTF8(decoded)
	case isUTF16(data):
	case unknown != nil:
		return asUTF8(data)
	default:
		name, _ = htmlindex.Name(encoding)
		if name == "utf-8" {
			return asUTF8(data)
		}
		// Many servers declare an old charset by default. Either reading could be a user's name.
		if utf8.Valid(data) && utf8.RuneCount(data) < len(data) && !bytes.ContainsRune(data, 0) {
			return nil, fmt.Errorf("the text is declared as %s, but looks like UTF-8; correct the server's Content-Type", name)
		}
		decoded, unknown = encoding.NewDecoder().Bytes(data)
		if unknown != nil {
			return nil, fmt.Errorf("the text is not %s: %w", name, unknown)
		}
	}
	if bytes.ContainsRune(decoded, utf8.RuneError) {
		return nil, fmt.Errorf("the text is not %s, as it is declared to be", name)
	}
	return decoded, nil
}

func asUTF8(data []byte) ([]byte, error) {
	if !utf8.Valid(data) {
		return nil, errors.New("the text is not UTF-8; send that, or name its charset in Content-Type")
	}
	return data, nil
}

// jsonEscape matches an escape, and captures a surrogate that is not one of a pair.
var jsonEscape = regexp.MustCompile(`(?i)\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f]..)|.)`)

// CheckJSON refuses the text that a JSON decoder would replace with U+FFFD.
func CheckJSON(data []byte) error {
	if !utf8.Valid(data) {
		return errors.New("the JSON is not UTF-8; have its writer use UTF-8")
	}
	for {
		at := jsonEscape.FindSubmatchIndex(data)
		switch {
		case at == nil:
			return nil
		case at[2] >= 0:
			return errors.New("the JSON holds half of a surrogate pair, so its writer could not decode some text")
		}
		data = data[at[1]:]
	}
}
