package secret

import (
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"golang.org/x/crypto/chacha20poly1305"
)

// ErrUnreadable means that a value was altered, or sealed under another key.
var ErrUnreadable = errors.New("cannot decrypt: wrong key or damaged value")

// Key encrypts values and derives further keys.
type Key struct{ bytes [sha256.Size]byte }

// NewKey returns the root key for a long random text.
func NewKey(material string) Key { return Key{}.For("gatehouse root key", material) }

// For derives the key for one purpose. Naming the owner of a value among the
// labels stops the value from being moved to another owner.
func (k Key) For(labels ...string) Key {
	mac := hmac.New(sha256.New, k.bytes[:])
	for _, label := range labels {
		// The length keeps ("ab", "c") apart from ("a", "bc").
		mac.Write(binary.BigEndian.AppendUint64(nil, uint64(len(label))))
		mac.Write([]byte(label))
	}
	return Key{[sha256.Size]byte(mac.Sum(nil))}
}

// Tag returns a value that only a holder of the key can compute, and that says
// nothing about the key.
func (k Key) Tag() string { return Digest(k.For("tag").bytes).String() }

// Seal encrypts and authenticates a value.
func (k Key) Seal(plaintext []byte) []byte {
	nonce := make([]byte, chacha20poly1305.NonceSizeX)
	rand.Read(nonce)
	return k.aead().Seal(nonce, nonce, plaintext, nil)
}

// Open reverses [Key.Seal].
func (k Key) Open(sealed []byte) ([]byte, error) {
	const n = chacha20poly1305.NonceSizeX
	if len(sealed) < n {
		return nil, ErrUnreadable
	}
	plaintext, err := k.aead().Open(nil, sealed[:n], sealed[n:], nil)
	if err != nil {
		return nil, ErrUnreadable
	}
	return plaintext, nil
}

func (k Key) aead() cipher.AEAD {
	sealing := k.For("seal")
	aead, err := chacha20poly1305.NewX(sealing.bytes[:])
	if err != nil {
		panic(err) // only for a key of the wrong size
	}
	return aead
}

// SealJSON seals the JSON form of a value.
func SealJSON[T any](k Key, value T) ([]byte, error) {
	plaintext, err := json.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("sealing %T: %w", value, err)
	}
	return k.Seal(plaintext), nil
}

// OpenJSON reverses [SealJSON].
func OpenJSON[T any](k Key, sealed []byte) (T, error) {
	var value T
	plaintext, err := k.Open(sealed)
	if err == nil {
		err = json.Unmarshal(plaintext, &value)
	}
	return value, err
}
