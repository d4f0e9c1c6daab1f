package password

import (
	"cmp"
	"crypto/pbkdf2"
	"crypto/sha1" //nolint:gosec // Other programs' hashes use it, and HMAC needs no collision resistance.
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"hash"
	"regexp"
	"slices"
	"strconv"
)

// maxPBKDF2Work bounds the iterations, counted once for each block of the key.
const maxPBKDF2Work = 10_000_000

var digests = map[string]func() hash.Hash{"sha1": sha1.New, "sha256": sha256.New, "sha512": sha512.New}

type codec struct {
	decode func(string) ([]byte, error)
	encode func([]byte) string
}

func base64Codec(e *base64.Encoding) codec { return codec{e.DecodeString, e.EncodeToString} }

var (
	asText   = codec{func(s string) ([]byte, error) { return []byte(s), nil }, func(b []byte) string { return string(b) }}
	asHex    = codec{hex.DecodeString, hex.EncodeToString}
	asPadded = base64Codec(base64.StdEncoding)
	asRaw    = base64Codec(base64.RawStdEncoding)
	asDotted = base64Codec(base64.NewEncoding("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789./").WithPadding(base64.NoPadding))
)

// pbkdf2Form matches a prefix, which names the digest and the iterations, and
// then salt$key.
func pbkdf2Form(prefix string) *regexp.Regexp {
	return regexp.MustCompile(`^(` + prefix + `\$)([^$]+)\$([^$]+)$`)
}

var pbkdf2Forms = []struct {
	form      *regexp.Regexp
	salt, key codec
}{
	{pbkdf2Form(`pbkdf2_(\w+)\$(\d+)`), asText, asPadded},                 // Django
	{pbkdf2Form(`pbkdf2:(\w+):(\d+)`), asText, asHex},                     // Werkzeug
	{pbkdf2Form(`\$pbkdf2(?:-(\w+))?\$(\d+)`), asDotted, asDotted},        // Passlib
	{pbkdf2Form(`\$pbkdf2(?:-(\w+))?\$i=(\d+)(?:,l=\d+)?`), asRaw, asRaw}, // PHC
}

func parsePBKDF2(encoded string) (Foreign, error) {
	for _, f := range pbkdf2Forms {
		m := f.form.FindStringSubmatch(encoded)
		if m == nil {
			continue
		}
		iterations, countErr := strconv.Atoi(m[3])
		salt, saltErr := f.salt.decode(m[4])
		key, keyErr := f.key.decode(m[5])
		if cmp.Or(countErr, saltErr, keyErr) != nil {
			return nil, errUnknownFormat
		}
		return newPBKDF2(cmp.Or(m[2], "sha1"), iterations, salt, key, func(salt, key []byte) string {
			return m[1] + f.salt.encode(salt) + "$" + f.key.encode(key)
		})
	}
	return parseASPNET(encoded)
}

// parseASPNET reads the Base64 of ASP.NET Identity. Version 2 is a zero, 16 bytes
// of salt and 32 of key. Version 3 is a one, then the digest, the iterations and
// the salt's length in four bytes each, then the salt and the key.
func parseASPNET(encoded string) (Foreign, error) {
	const version2Bytes, headerBytes = 1 + 16 + 32, 1 + 3*4
	data, err := asPadded.decode(encoded)
	if err != nil || len(data) <= headerBytes {
		return nil, errUnknownFormat
	}
	if data[0] == 0 && len(data) == version2Bytes {
		return newPBKDF2("sha1", 1000, data[1:17], data[17:], func(salt, key []byte) string {
			return asPadded.encode(slices.Concat(data[:1], salt, key))
		})
	}
	field := func(i int) int { return int(binary.BigEndian.Uint32(data[1+4*i:]) & (1<<31 - 1)) }
	names, body := []string{"sha1", "sha256", "sha512"}, data[headerBytes:]
	if data[0] != 1 || field(0) >= len(names) || field(2) < saltBytes || field(2) > len(body) {
		return nil, errUnknownFormat
	}
	return newPBKDF2(names[field(0)], field(1), body[:field(2)], body[field(2):], func(salt, key []byte) string {
		return asPadded.encode(slices.Concat(data[:headerBytes], salt, key))
	})
}

func newPBKDF2(digestName string, iterations int, salt, key []byte, encode func(salt, key []byte) string) (Foreign, error) {
	digest := digests[digestName]
	if digest == nil {
		return nil, errUnknownFormat
	}
	blocks := 1 + (len(key)-1)/digest().Size()
	if iterations < 1 || iterations > maxPBKDF2Work/blocks {
		return nil, errCost
	}
	return derivedKey{salt: salt, key: key, encode: encode, pads: true, derive: func(password string, salt []byte, length int) ([]byte, error) {
		return pbkdf2.Key(digest, password, salt, iterations, length)
	}}.checked()
}
