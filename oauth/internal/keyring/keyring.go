// Package keyring keeps the issuer's own keys. Start at [Open].
//
// Each algorithm has a series of keys. A key is published, then used, then
// retired, and at last dropped. All of them are one sealed, versioned document in
// the store, so nodes that change it at once cannot disagree.
package keyring

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// freshness is how soon a change made by another node is seen.
const freshness = time.Second

// Store keeps the document.
type Store interface {
	Keys(ctx context.Context) (sealed []byte, version int64, err error)
	ReplaceKeys(ctx context.Context, sealed []byte, version int64) (replaced bool, err error)
}

// Config describes a ring.
type Config struct {
	Store Store
	Key   secret.Key
	Now   func() time.Time

	// Algorithms are those for signing and for decrypting.
	Algorithms []string

	// Certificate, if set, supplies the key of every algorithm.
	Certificate *tls.Certificate

	// Period is how long a key is used, or negative for no limit. Lead is how
	// long it is published before that.
	Period, Lead time.Duration
}

// Key is one key and its dates.
type Key struct {
	JWK jose.JSONWebKey `json:"jwk"`

	// Published is zero for a key that was made together with the first of its series.
	// Every client that knows the first knows it too, so it needs no lead time.
	Published time.Time `json:"published,omitzero"`

	// The key is in use from From until Until. Zero means not yet decided.
	From  time.Time `json:"from,omitzero"`
	Until time.Time `json:"until,omitzero"`

	// First is set for the key that began its series. It is in use at once, even on a node
	// whose clock is still before From, which would otherwise make a second first key.
	First bool `json:"first,omitempty"`
}

// Waiting reports whether the key is yet to be used.
func (k Key) Waiting(now time.Time) bool { return !k.First && (k.From.IsZero() || k.From.After(now)) }

// Retired reports whether the key's use has ended.
func (k Key) Retired(now time.Time) bool { return !k.Until.IsZero() && !k.Until.After(now) }

func (k Key) current(now time.Time) bool { return !k.Waiting(now) && !k.Retired(now) }

// Ring is the keys.
type Ring struct {
	config Config
	fixed  []jose.JSONWebKey // from the certificate

	mu     sync.Mutex
	latest atomic.Pointer[snapshot]
	reads  atomic.Uint64 // that have begun
}

type snapshot struct {
	keys    []Key
	version int64
	readAt  time.Time
	number  uint64 // among the reads
}

// Open returns the ring, making the keys that it lacks.
func Open(ctx context.Context, config Config) (*Ring, error) {
	r := &Ring{config: config}
	var err error
	r.fixed, err = FromCertificate(config.Certificate, config.Algorithms)
	if err != nil {
		return nil, err
	}
	return r, r.change(ctx, r.complete)
}

// Keys returns every key, those in use first. The caller must not change them.
func (r *Ring) Keys(ctx context.Context) ([]Key, error) {
	return r.keysIf(ctx, func(s *snapshot) bool { return r.config.Now().Sub(s.readAt).Abs() < freshness })
}

// Latest is like [Ring.Keys], but has every change from before the call, on any
// node. Calls that arrive together share a read.
func (r *Ring) Latest(ctx context.Context) ([]Key, error) {
	begun := r.reads.Load()
	return r.keysIf(ctx, func(s *snapshot) bool { return s.number > begun })
}

// Having is like [Ring.Keys], but looks again if no key has the id, which another
// node may have just made.
func (r *Ring) Having(ctx context.Context, id string) ([]Key, error) {
	keys, err := r.Keys(ctx)
	if err != nil || slices.ContainsFunc(keys, func(k Key) bool { return k.JWK.KeyID == id }) {
		return keys, err
	}
	return r.Latest(ctx)
}

func (r *Ring) keysIf(ctx context.Context, fresh func(*snapshot) bool) ([]Key, error) {
	if s := r.latest.Load(); fresh(s) {
		return s.keys, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.latest.Load(); fresh(s) {
		return s.keys, nil
	}
	s, err := r.read(ctx)
	if err != nil {
		return nil, err
	}
	return s.keys, nil
}

// Current returns the private key that is in use for an algorithm.
func (r *Ring) Current(ctx context.Context, algorithm string) (jose.JSONWebKey, error) {
	if !slices.Contains(r.config.Algorithms, algorithm) {
		return jose.JSONWebKey{}, fmt.Errorf("the algorithm %s is not turned on", algorithm)
	}
	for _, key := range r.fixed {
		if key.Algorithm == algorithm {
			return key, nil
		}
	}
	for range 2 {
		keys, err := r.Keys(ctx)
		if err != nil {
			return jose.JSONWebKey{}, err
		}
		if i := currentOf(keys, algorithm, r.config.Now()); i >= 0 && !keys[i].JWK.IsPublic() {
			return keys[i].JWK, nil
		}
		// A node with another configuration has retired it.
		if err := r.change(ctx, r.complete); err != nil {
			return jose.JSONWebKey{}, err
		}
	}
	return jose.JSONWebKey{}, fmt.Errorf("there is no key for %s", algorithm)
}

// Private returns the private keys of an algorithm, whether in use or not. The
// id may be empty.
func (r *Ring) Private(ctx context.Context, algorithm, id string) ([]jose.JSONWebKey, error) {
	keys, err := r.Having(ctx, id)
	found := slices.Clone(r.fixed)
	for _, key := range keys {
		found = append(found, key.JWK)
	}
	return slices.DeleteFunc(found, func(k jose.JSONWebKey) bool {
		return k.Algorithm != algorithm || k.IsPublic() || id != "" && k.KeyID != id
	}), err
}

func currentOf(keys []Key, algorithm string, now time.Time) int {
	return slices.IndexFunc(keys, func(k Key) bool { return k.JWK.Algorithm == algorithm && k.current(now) })
}

// read loads the keys from the store. The caller must hold the lock.
func (r *Ring) read(ctx context.Context) (*snapshot, error) {
	s := &snapshot{readAt: r.config.Now(), number: r.reads.Add(1)}
	sealed, version, err := r.config.Store.Keys(ctx)
	if err != nil {
		return nil, err
	}
	s.version = version
	if old := r.latest.Load(); old != nil && old.version == version {
		s.keys = old.keys
	} else if version != 0 {
		s.keys, err = secret.OpenJSON[[]Key](r.config.Key, sealed)
		if err != nil {
			return nil, err
		}
		precompute(s.keys)
	}
	r.publish(s)
	return s, nil
}

func (r *Ring) publish(s *snapshot) {
	// Some clients take the first key that fits.
	rank := func(k Key) int {
		if k.current(s.readAt) {
			return slices.Index(r.config.Algorithms, k.JWK.Algorithm)
		}
		return len(r.config.Algorithms)
	}
	s.keys = slices.SortedStableFunc(slices.Values(s.keys), func(a, b Key) int { return rank(a) - rank(b) })
	r.latest.Store(s)
}

// change applies an edit to the stored keys, again if another node was quicker.
// It holds no lock while the edit makes keys, which takes a while.
func (r *Ring) change(ctx context.Context, edit func(keys []Key, now time.Time) ([]Key, error)) error {
	reread := func() (*snapshot, error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.read(ctx)
	}
	for range 8 {
		old, err := reread()
		if err != nil {
			return err
		}
		keys, err := edit(slices.Clone(old.keys), r.config.Now())
		if err != nil || slices.EqualFunc(keys, old.keys, sameKey) {
			return err
		}
		sealed, err := secret.SealJSON(r.config.Key, keys)
		if err != nil {
			return err
		}
		if replaced, err := r.config.Store.ReplaceKeys(ctx, sealed, old.version); err != nil {
			return err
		} else if replaced {
			_, err = reread()
			return err
		}
	}
	return errors.New("other nodes keep changing the keys")
}

func sameKey(a, b Key) bool {
	return a.JWK.KeyID == b.JWK.KeyID && a.From.Equal(b.From) && a.Until.Equal(b.Until) &&
		a.JWK.IsPublic() == b.JWK.IsPublic() && slices.Equal(a.JWK.CertificateThumbprintSHA256, b.JWK.CertificateThumbprintSHA256)
}
