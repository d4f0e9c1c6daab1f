package sandbox

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // Older systems that a script talks to ask for it.
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"hash"

	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/internal/base/password"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

var digests = map[string]func() hash.Hash{"sha1": sha1.New, "sha256": sha256.New, "sha512": sha512.New}

var cryptoModule = Module("crypto", map[string]Func{
	"sha1":   digest(sha1.New),
	"sha256": digest(sha256.New),
	"sha512": digest(sha512.New),
	"hmac":   sign,
	"equal":  equal,
	"random": random,

	"hash_password":  hashPassword,
	"check_password": checkPassword,
})

func digest(algorithm func() hash.Hash) Func {
	return encoder(func(input []byte) string { return sum(algorithm(), input) })
}

func sum(h hash.Hash, input []byte) string {
	h.Write(input)
	return hex.EncodeToString(h.Sum(nil))
}

func sign(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var key, message data
	algorithm := "sha256"
	if err := starlark.UnpackArgs("", args, kwargs, "key", &key, "data", &message, "algorithm?", &algorithm); err != nil {
		return nil, err
	}
	if digests[algorithm] == nil {
		return nil, errAlgorithm(algorithm)
	}
	return starlark.String(sum(hmac.New(digests[algorithm], key), message)), nil
}

func errAlgorithm(name string) error {
	return fmt.Errorf("there is no algorithm %q; write sha1, sha256 or sha512", name)
}

func equal(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var a, b data
	if err := starlark.UnpackArgs("", args, kwargs, "a", &a, "b", &b); err != nil {
		return nil, err
	}
	return starlark.Bool(secret.Equal(string(a), string(b))), nil
}

func random(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	return starlark.String(rand.Text()), starlark.UnpackArgs("", args, kwargs)
}

func hashPassword(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var typed data
	if err := starlark.UnpackArgs("", args, kwargs, "password", &typed); err != nil {
		return nil, err
	}
	encoded, err := password.Hash(runOf(thread).ctx, string(typed))
	return starlark.String(encoded), err
}

func checkPassword(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var encoded, typed data
	if err := starlark.UnpackArgs("", args, kwargs, "hash", &encoded, "password", &typed); err != nil {
		return nil, err
	}
	stored, err := password.ParseForeign(string(encoded))
	if err != nil {
		return nil, err
	}
	right, err := stored.Verify(runOf(thread).ctx, string(typed))
	return starlark.Bool(right), err
}
