package gate

import (
	"encoding/base64"
	"fmt"
	"mime"
	"strings"
	"unicode"
)

// Encoding is how a header carries what is not ASCII. The zero value is UTF-8.
type Encoding string

var encoders = map[Encoding]func(string) string{
	"utf8":    func(text string) string { return text },
	"base64":  func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) },
	"mime":    encodeWord,
	"percent": func(text string) string { return escape(text, func(r rune) bool { return r > '~' }) },
	"latin1": func(text string) string {
		return toLatin1(escape(text, func(r rune) bool { return r > unicode.MaxLatin1 }))
	},
}

// ParseEncoding reads the name of an encoding.
func ParseEncoding(name string) (Encoding, error) {
	if encoders[Encoding(name)] == nil {
		return "", fmt.Errorf("there is no encoding %q; write utf8, percent, base64, mime or latin1", name)
	}
	return Encoding(name), nil
}

func (e Encoding) encode(text string) string {
	if encoder := encoders[e]; encoder != nil {
		return encoder(text)
	}
	return text
}

// encodeWord also encodes ASCII that looks encoded, or one name could pass for another.
func encodeWord(text string) string {
	if strings.Contains(text, "=?") {
		return "=?utf-8?b?" + base64.StdEncoding.EncodeToString([]byte(text)) + "?="
	}
	return mime.BEncoding.Encode("utf-8", text)
}

// escape percent-encodes some characters, and the percent sign so that the result
// reads back one way only.
func escape(text string, must func(rune) bool) string {
	var escaped strings.Builder
	for _, r := range text {
		if r != '%' && !must(r) {
			escaped.WriteRune(r)
			continue
		}
		for _, c := range []byte(string(r)) {
			fmt.Fprintf(&escaped, "%%%02X", c)
		}
	}
	return escaped.String()
}

// join makes one value of a list, in which no item can be read as two or as another.
func join(items []string, separator string, encoding Encoding) string {
	// These two would escape the escapes, so they are applied in the same pass.
	limit := map[Encoding]rune{"percent": '~', "latin1": unicode.MaxLatin1}[encoding]
	escaped := make([]string, len(items))
	for i, item := range items {
		item = escape(item, func(r rune) bool {
			return unicode.IsControl(r) || limit != 0 && r > limit || strings.ContainsRune(separator, r)
		})
		if rest, ok := strings.CutPrefix(item, " "); ok {
			item = "%20" + rest
		}
		if rest, ok := strings.CutSuffix(item, " "); ok {
			item = rest + "%20"
		}
		escaped[i] = item
	}
	joined := strings.Join(escaped, separator)
	switch encoding {
	case "percent":
		return joined
	case "latin1":
		return toLatin1(joined)
	}
	return encoding.encode(joined)
}

func toLatin1(text string) string {
	latin := make([]byte, 0, len(text))
	for _, r := range text {
		latin = append(latin, byte(r)) //nolint:gosec // Callers have escaped the larger ones.
	}
	return string(latin)
}
