// Package twofactor checks a second factor. It stores nothing: the caller keeps keys, and
// records what has been used.
//
// Start with [NewTOTP] to enrol an authenticator app, and call [TOTP.Match] at each login.
// [NewRecoveryCodes] makes codes for a user who has lost their phone.
package twofactor

import (
	"crypto/rand"
	"encoding/base32"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/hotp"
	"golang.org/x/text/width"
)

// Algorithm is the hash that a [TOTP] uses.
type Algorithm string

// The algorithms of RFC 6238.
const (
	SHA1   Algorithm = "SHA1"
	SHA256 Algorithm = "SHA256"
	SHA512 Algorithm = "SHA512"
)

var algorithms = map[Algorithm]otp.Algorithm{
	SHA1: otp.AlgorithmSHA1, SHA256: otp.AlgorithmSHA256, SHA512: otp.AlgorithmSHA512,
}

// minKeyBytes is the least that RFC 4226 allows.
const minKeyBytes = 16

// ErrWrongCode means that a code does not match.
var ErrWrongCode = errors.New("wrong code")

// TOTP is one authenticator app. The parameters are kept with the key, so a
// device goes on working should the defaults ever change.
type TOTP struct {
	Key       []byte    `json:"key"`
	Algorithm Algorithm `json:"algorithm"`
	Digits    int       `json:"digits"`
	Period    int64     `json:"period"` // seconds
}

// NewTOTP returns a fresh key for SHA-1, six digits and 30 seconds. Several
// popular apps accept other parameters, ignore them, and show wrong codes.
func NewTOTP() TOTP {
	key := make([]byte, 20)
	rand.Read(key)
	return TOTP{Key: key, Algorithm: SHA1, Digits: 6, Period: 30}
}

// KeyText returns the key as it is typed into an app.
func (t TOTP) KeyText() string {
	return base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(t.Key)
}

// URL returns the otpauth link that an app reads from a QR code.
func (t TOTP) URL(issuer, account string) string {
	// A colon divides the label, and some apps show a + for a space.
	escape := func(text string) string {
		return strings.ReplaceAll(url.QueryEscape(strings.ReplaceAll(text, ":", " ")), "+", "%20")
	}
	return fmt.Sprintf("otpauth://totp/%s:%s?secret=%s&issuer=%[1]s&algorithm=%[4]s&digits=%d&period=%d",
		escape(issuer), escape(account), t.KeyText(), t.Algorithm, t.Digits, t.Period)
}

// Match returns the time step that code belongs to, looking up to drift steps
// either side of now, or [ErrWrongCode]. The caller must refuse a step that is
// not later than the last one it accepted (RFC 6238, section 5.2).
func (t TOTP) Match(code string, now time.Time, drift int) (step int64, err error) {
	algorithm, known := algorithms[t.Algorithm]
	if !known || len(t.Key) < minKeyBytes || t.Digits < 6 || t.Digits > 8 || t.Period <= 0 {
		return 0, errors.New("twofactor: the TOTP key is too short or its parameters are invalid")
	}
	code = NormalizeCode(code)
	if len(code) != t.Digits {
		return 0, ErrWrongCode
	}
	options := hotp.ValidateOpts{Digits: otp.Digits(t.Digits), Algorithm: algorithm}
	current := now.Unix() / t.Period
	// Latest first: should two steps share a code, using it spends both.
	for step := current + int64(drift); step >= 0 && step >= current-int64(drift); step-- {
		ok, err := hotp.ValidateCustom(code, uint64(step), t.KeyText(), options)
		if err != nil {
			return 0, fmt.Errorf("twofactor: %w", err)
		}
		if ok {
			return step, nil
		}
	}
	return 0, ErrWrongCode
}

// NormalizeCode removes what grouping, copying and East Asian keyboards add to a code.
func NormalizeCode(code string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.In(r, unicode.Pd, unicode.Cf) {
			return -1
		}
		return r
	}, width.Fold.String(code))
}
