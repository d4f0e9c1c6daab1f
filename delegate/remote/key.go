package remote

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

// The labels keep the proof of a request from passing for that of a reply.
const (
	requestLabel = "gatehouse-request-v1"
	replyLabel   = "gatehouse-reply-v1"

	minSecretBytes = 32
)

// Key is what both sides know. The Name is sent and the Secret never is.
type Key struct {
	// Name is up to 64 letters, digits, dots, hyphens or underscores.
	Name string

	// Secret is 32 or more random characters.
	Secret string
}

var keyName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// Check returns what is wrong with the key, wrapping [ErrNoKey].
func (k Key) Check() error {
	switch {
	case k.Name == "" || k.Secret == "":
		return fmt.Errorf("%w: it needs a name and a secret", ErrNoKey)
	case !keyName.MatchString(k.Name):
		return fmt.Errorf("%w: its name must be up to 64 letters, digits, dots, hyphens or underscores", ErrNoKey)
	case len(k.Secret) < minSecretBytes:
		return fmt.Errorf("%w: its secret needs %d characters or more; make one with `openssl rand -hex 32`", ErrNoKey, minSecretBytes)
	}
	return nil
}

// signed is a request or reply exactly as it travels.
type signed struct {
	body  []byte
	proof string
}

// mac covers the label and the parts, with a line feed between each two. Only
// the last part may hold one, so no two lists of parts read alike.
func (k Key) mac(label string, parts ...[]byte) []byte {
	mac := hmac.New(sha256.New, []byte(k.Secret))
	mac.Write([]byte(label))
	for _, part := range parts {
		mac.Write([]byte{'\n'})
		mac.Write(part)
	}
	return mac.Sum(nil)
}

func (k Key) signRequest(body []byte) signed {
	return signed{body, hex.EncodeToString(k.mac(requestLabel, body))}
}

func (k Key) signReply(request signed, body []byte) signed {
	return signed{body, hex.EncodeToString(k.mac(replyLabel, request.body, body))}
}

func (k Key) verifyRequest(request signed) error {
	return compare(request.proof, k.mac(requestLabel, request.body))
}

// verifyReply also takes a proof of the JSON without its byte-order mark, which PHP and .NET
// can add after the proof has been made. Both decode to the same text.
func (k Key) verifyReply(request, reply signed) error {
	check := func(body []byte) error { return compare(reply.proof, k.mac(replyLabel, request.body, body)) }
	err := check(reply.body)
	unmarked := bytes.TrimPrefix(reply.body, []byte("\ufeff"))
	switch {
	case err == nil || check(unmarked) == nil:
		return nil
	case check(bytes.TrimSpace(unmarked)) == nil:
		return errors.New("it does not cover the space or line ending around the JSON; send exactly the bytes that are signed")
	case check(slices.Concat(reply.body, []byte("\n"))) == nil, check(slices.Concat(reply.body, []byte("\r\n"))) == nil:
		return errors.New("it covers a line ending after the JSON; sign the JSON alone")
	case check(textfile.Lines(reply.body)) == nil:
		return errors.New("the encoding or the line ends changed after it was made; write UTF-8, and the JSON on one line")
	}
	return err
}

func compare(proof string, want []byte) error {
	got, err := hex.DecodeString(proof)
	switch {
	case proof == "":
		return errors.New("there is none")
	case strings.ContainsRune(proof, 0):
		return errors.New("it is not UTF-8 text, and may be UTF-16; write UTF-8")
	case err != nil || len(got) != len(want):
		return errors.New("it is not 64 hexadecimal digits")
	case !hmac.Equal(got, want):
		return errors.New("it was made with another secret, or over other bytes")
	}
	return nil
}
