package delegate

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strings"
	"time"
)

const (
	minCodes      = 1_000_000 // as many as six digits give
	maxCodeLength = 32
)

// Token is a code that is about to be texted. Only this package generates the code, so
// that no hook can weaken it.
type Token struct {
	// Phone, in E.164 form, PhoneProvider and Life are for a hook to read.
	Phone, PhoneProvider string
	Life                 time.Duration

	// Text is the message, with {code} where the code goes.
	Text string

	// Delivered is set by a hook that has sent the code itself.
	Delivered bool

	code string
}

// Code returns the code.
func (t Token) Code() string { return t.code }

// WithFormat returns the token with a new code of that many characters from the
// alphabet. Letters count in one case, since codes are accepted in either.
func (t Token) WithFormat(alphabet string, length int) (Token, error) {
	symbols := slices.Compact(slices.Sorted(slices.Values([]byte(strings.ToUpper(alphabet)))))
	if slices.ContainsFunc(symbols, func(c byte) bool { return (c < '0' || c > '9') && (c < 'A' || c > 'Z') }) {
		return t, errors.New("a code's alphabet can hold only digits and the letters A to Z")
	}
	if length > maxCodeLength || length < 1 || math.Pow(float64(len(symbols)), float64(length)) < minCodes {
		return t, fmt.Errorf("a code must be as hard to guess as six digits, and at most %d characters long", maxCodeLength)
	}
	code := make([]byte, length)
	for i := range code {
		n, err := rand.Int(rand.Reader, big.NewInt(int64(len(symbols))))
		if err != nil {
			return t, err
		}
		code[i] = symbols[n.Int64()]
	}
	t.code = string(code)
	return t, nil
}

// SendToken gives a token a code of six digits and runs the hooks on it. The
// caller sends what it returns, unless that is marked as delivered.
func (p *Pipeline) SendToken(ctx context.Context, attempt Attempt, user Properties, token Token) (Token, error) {
	token, err := token.WithFormat("0123456789", 6)
	attempt.Password = ""
	for _, hooks := range p.Hooks {
		if err != nil || token.Delivered || hooks.SendToken == nil {
			continue
		}
		given := token
		changed, hookErr := call(ctx, p, hookStep(8, "send_token", hooks), func(ctx context.Context) (Token, error) {
			return hooks.SendToken(ctx, attempt, user.clone(), given)
		})
		switch {
		case errors.Is(hookErr, ErrPass):
		case hookErr != nil:
			err = vetoed(hookErr)
		case changed.code == "":
			err = fmt.Errorf("hook %s: send_token must return the token that it was given", hooks.Name)
		default:
			token.code, token.Text, token.Delivered = changed.code, changed.Text, changed.Delivered
		}
	}
	return token, err
}
