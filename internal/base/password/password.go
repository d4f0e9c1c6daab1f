// Package password hashes passwords with Argon2id, and checks the hashes that other
// programs make, a few at a time. Start at [Hash] and [Verify], or at
// [ParseForeign].
package password

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"runtime"
	"strings"

	"golang.org/x/crypto/argon2"
)

// cost is the price of one hash.
type cost struct {
	memoryKiB, passes uint32
	lanes             uint8
}

// defaultCost is OWASP's recommendation.
var defaultCost = cost{memoryKiB: 19 * 1024, passes: 2, lanes: 1}

const (
	saltBytes = 16
	hashBytes = 32
)

// slots bounds the memory that a flood of logins can take. It is shared by the
// whole process, as that memory is.
var slots = make(chan struct{}, min(runtime.GOMAXPROCS(0), 4))

var errUnreadable = errors.New("the stored password hash is not an Argon2id hash that we can check")

// Hash returns a password's hash in the PHC string format.
func Hash(ctx context.Context, password string) (string, error) {
	salt := make([]byte, saltBytes)
	rand.Read(salt)
	hash, err := defaultCost.derive(ctx, password, salt)
	if err != nil {
		return "", err
	}
	encode := base64.RawStdEncoding.EncodeToString
	return fmt.Sprintf("$argon2id$v=%d$m=%d,t=%d,p=%d$%s$%s", argon2.Version,
		defaultCost.memoryKiB, defaultCost.passes, defaultCost.lanes, encode(salt), encode(hash)), nil
}

// Verify reports whether encoded, which came from [Hash], is a hash of password.
func Verify(ctx context.Context, encoded, password string) (bool, error) {
	hash, err := ParseForeign(encoded)
	if err != nil || !strings.HasPrefix(encoded, "$argon2id$") {
		return false, errUnreadable
	}
	return hash.Verify(ctx, password)
}

func (c cost) affordable() bool {
	return c.memoryKiB <= 256*1024 && c.passes >= 1 && c.passes <= 16 && c.lanes >= 1
}

func (c cost) derive(ctx context.Context, password string, salt []byte) (key []byte, _ error) {
	err := inTurn(ctx, func() error {
		key = argon2.IDKey([]byte(password), salt, c.passes, c.memoryKiB, c.lanes, hashBytes)
		return nil
	})
	return key, err
}

func inTurn(ctx context.Context, hash func() error) error {
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
	case <-ctx.Done():
		return fmt.Errorf("too many passwords are waiting to be hashed: %w", ctx.Err())
	}
	return hash()
}
