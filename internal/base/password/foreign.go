package password

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/bcrypt"
)

const (
	maxBcryptCost  = 15
	maxBcryptBytes = 72

	// A shorter key could be matched by chance, and an empty one by anything.
	minKeyBytes, maxKeyBytes = 16, 64

	maxEncodedBytes = 512
)

// ErrTooLong means that a format would ignore the end of a new password.
var ErrTooLong = errors.New("bcrypt reads only 72 bytes of a password")

var (
	errUnknownFormat = errors.New("the stored password is not a bcrypt, Argon2 or PBKDF2 hash in a form that we know")
	errCost          = errors.New("the stored password hash has a cost or length outside our limits")
)

// Foreign is a hash that another program made.
type Foreign interface {
	Verify(ctx context.Context, password string) (bool, error)

	// Rehash hashes a password in the same form and at the same cost, so that the
	// other program can read it.
	Rehash(ctx context.Context, password string) (string, error)
}

// The prefixes are those of Spring Security, Django, OpenLDAP and Dovecot.
var (
	bcryptForm = regexp.MustCompile(`^((?:\{bcrypt\}|\{CRYPT\}|\{BLF-CRYPT\}|bcrypt\$)?\$2[aby])(\$(\d\d)\$[./A-Za-z0-9]{53})$`)
	argon2Form = regexp.MustCompile(`^((?:\{argon2\}|\{ARGON2(?:ID|I)?\}|argon2)?\$argon2(id|i)\$v=19\$([mtp=\d,]+)\$)([^$]+)\$([^$]+)$`)
	argon2Cost = regexp.MustCompile(`([mtp])=(\d+)`)
)

// ParseForeign reads a bcrypt, Argon2 or PBKDF2 hash. No error repeats it.
func ParseForeign(encoded string) (Foreign, error) {
	if len(encoded) > maxEncodedBytes {
		return nil, errUnknownFormat
	}
	if m := bcryptForm.FindStringSubmatch(encoded); m != nil {
		rounds, _ := strconv.Atoi(m[3])
		if rounds < bcrypt.MinCost || rounds > maxBcryptCost {
			return nil, errCost
		}
		return bcryptHash{prefix: m[1], rest: m[2], cost: rounds}, nil
	}
	if m := argon2Form.FindStringSubmatch(encoded); m != nil {
		return parseArgon2(m[1], m[2], m[3], m[4], m[5])
	}
	return parsePBKDF2(encoded)
}

// isAmbiguous reports whether bcrypt or PBKDF2 could take a password for a shorter
// one: the first repeats it after a NUL, and the second pads it with them.
func isAmbiguous(password string) bool { return strings.ContainsRune(password, 0) }

// bcryptHash keeps the version in its prefix: 2a, 2b and 2y compute alike.
type bcryptHash struct {
	prefix, rest string
	cost         int
}

const bcryptVersion = "$2a"

func (h bcryptHash) Verify(ctx context.Context, password string) (bool, error) {
	err := inTurn(ctx, func() error { return bcrypt.CompareHashAndPassword([]byte(bcryptVersion+h.rest), []byte(password)) })
	if errors.Is(err, bcrypt.ErrMismatchedHashAndPassword) {
		return false, nil
	}
	return err == nil && !isAmbiguous(password), err
}

func (h bcryptHash) Rehash(ctx context.Context, password string) (string, error) {
	if len(password) > maxBcryptBytes {
		return "", ErrTooLong
	}
	var hash []byte
	if err := inTurn(ctx, func() (err error) {
		hash, err = bcrypt.GenerateFromPassword([]byte(password), h.cost)
		return err
	}); err != nil {
		return "", err
	}
	return h.prefix + string(hash[len(bcryptVersion):]), nil
}

// derivedKey is a hash that consists of a salt and a key.
type derivedKey struct {
	salt, key []byte
	derive    func(password string, salt []byte, length int) ([]byte, error)
	encode    func(salt, key []byte) string
	pads      bool // with NULs
}

func (h derivedKey) checked() (Foreign, error) {
	if len(h.salt) == 0 || len(h.key) < minKeyBytes || len(h.key) > maxKeyBytes {
		return nil, errCost
	}
	return h, nil
}

func (h derivedKey) keyFor(ctx context.Context, password string, salt []byte) (key []byte, _ error) {
	err := inTurn(ctx, func() (err error) {
		key, err = h.derive(password, salt, len(h.key))
		return err
	})
	return key, err
}

func (h derivedKey) Verify(ctx context.Context, password string) (bool, error) {
	key, err := h.keyFor(ctx, password, h.salt)
	return err == nil && subtle.ConstantTimeCompare(key, h.key) == 1 && (!h.pads || !isAmbiguous(password)), err
}

// Rehash makes the salt of letters and digits, since some forms store it as text.
func (h derivedKey) Rehash(ctx context.Context, password string) (string, error) {
	var salt []byte
	length := max(len(h.salt), saltBytes)
	for len(salt) < length {
		salt = append(salt, rand.Text()...)
	}
	key, err := h.keyFor(ctx, password, salt[:length])
	if err != nil {
		return "", err
	}
	return h.encode(salt[:length], key), nil
}

func parseArgon2(prefix, variant, costText, saltText, keyText string) (Foreign, error) {
	// Not every library writes the parameters in the same order.
	numbers := map[string]uint32{}
	for _, m := range argon2Cost.FindAllStringSubmatch(costText, -1) {
		n, err := strconv.ParseUint(m[2], 10, 32)
		if err != nil {
			return nil, errCost
		}
		numbers[m[1]] = uint32(n)
	}
	lanes := numbers["p"]
	if lanes > 64 {
		return nil, errCost
	}
	c := cost{memoryKiB: numbers["m"], passes: numbers["t"], lanes: uint8(lanes)}
	if !c.affordable() || c.memoryKiB == 0 {
		return nil, errCost
	}
	b64 := base64.RawStdEncoding
	salt, saltErr := b64.DecodeString(saltText)
	key, keyErr := b64.DecodeString(keyText)
	if saltErr != nil || keyErr != nil {
		return nil, errUnknownFormat
	}
	function := argon2.IDKey
	if variant == "i" {
		function = argon2.Key
	}
	return derivedKey{
		salt: salt, key: key,
		derive: func(password string, salt []byte, length int) ([]byte, error) {
			return function([]byte(password), salt, c.passes, c.memoryKiB, c.lanes, uint32(length)), nil //nolint:gosec // At most maxKeyBytes.
		},
		encode: func(salt, key []byte) string {
			return fmt.Sprintf("%s%s$%s", prefix, b64.EncodeToString(salt), b64.EncodeToString(key))
		},
	}.checked()
}
