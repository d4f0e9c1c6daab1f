// Package secret makes random tokens and derives, from the one data key of a store,
// a separate key for each purpose. Start at [NewToken] and [Key].
package secret

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/hex"
)

const tokenBytes = 32

// NewToken returns 256 random bits in a form that fits a URL or a cookie.
func NewToken() string {
	var token [tokenBytes]byte
	rand.Read(token[:])
	return base64.RawURLEncoding.EncodeToString(token[:])
}

// IsToken reports whether text has the length of a token, which saves looking
// up most of what is not one.
func IsToken(text string) bool {
	return len(text) == base64.RawURLEncoding.EncodedLen(tokenBytes)
}

// Digest is the form in which a token is stored.
type Digest [sha256.Size]byte

// Hash returns a token's digest. It suits random values, not passwords.
func Hash(token string) Digest {
	var room [96]byte // spares every request an allocation
	return sha256.Sum256(append(room[:0], token...))
}

func (d Digest) String() string { return base64.RawURLEncoding.EncodeToString(d[:]) }

// Equal compares two secrets in a time that depends on neither.
func Equal(a, b string) bool {
	hashA, hashB := Hash(a), Hash(b)
	return subtle.ConstantTimeCompare(hashA[:], hashB[:]) == 1
}

// DerivePassword returns the HMAC-SHA256 of a name in hex, which an application's
// operator can work out with any tool.
func DerivePassword(secret, name string) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(name))
	return hex.EncodeToString(mac.Sum(nil))
}
