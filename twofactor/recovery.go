package twofactor

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"strings"
)

const (
	recoveryCodes = 10

	// At 120 bits a code cannot be guessed from its hash, so it needs no slow one.
	recoveryBytes = 15
)

// recoveryAlphabet is Crockford's, which leaves out the letters that are
// misread from paper.
var recoveryAlphabet = base32.NewEncoding("0123456789abcdefghjkmnpqrstvwxyz")

var misreadLetters = strings.NewReplacer("o", "0", "i", "1", "l", "1")

// NewRecoveryCodes returns ten codes to show once. Store their hashes.
func NewRecoveryCodes() []string {
	codes := make([]string, recoveryCodes)
	for i := range codes {
		random := make([]byte, recoveryBytes)
		rand.Read(random)
		var groups []string
		for text := recoveryAlphabet.EncodeToString(random); text != ""; text = text[4:] {
			groups = append(groups, text[:4])
		}
		codes[i] = strings.Join(groups, "-")
	}
	return codes
}

// HashRecoveryCode returns the same hash for a code however it was typed, and
// nil for text that is not shaped like one.
func HashRecoveryCode(code string) []byte {
	random, err := recoveryAlphabet.DecodeString(misreadLetters.Replace(strings.ToLower(NormalizeCode(code))))
	if err != nil || len(random) != recoveryBytes {
		return nil
	}
	hash := sha256.Sum256(random)
	return hash[:]
}
