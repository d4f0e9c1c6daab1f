package keyring

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// ErrFixed is the answer to a rotation when the key comes from a certificate.
var ErrFixed = errors.New("the key comes from a certificate, so the issuer cannot make another; " +
	"replace the certificate and its key, then reload")

// complete retires what the configuration no longer has, and adds what it lacks.
func (r *Ring) complete(keys []Key, now time.Time) ([]Key, error) {
	keys = slices.DeleteFunc(keys, func(k Key) bool { return !r.wants(k) && k.Waiting(now) })
	for i, key := range keys {
		if !r.wants(key) && !key.Retired(now) {
			keys[i].Until = now
		}
	}
	if r.fixed != nil {
		return r.withFixed(keys, now), nil
	}
	var missing []Key
	for _, algorithm := range r.config.Algorithms {
		spare := Key{JWK: jose.JSONWebKey{Algorithm: algorithm}, Published: now}
		if currentOf(keys, algorithm, now) < 0 {
			spare.Published = time.Time{}
			missing = append(missing, Key{JWK: spare.JWK, From: now, First: true})
		}
		if spareOf(keys, algorithm) < 0 {
			missing = append(missing, spare)
		}
	}
	if err := generateAll(missing); err != nil {
		return nil, err
	}
	return append(keys, missing...), nil
}

func (r *Ring) wants(k Key) bool {
	if r.fixed != nil {
		return slices.ContainsFunc(r.fixed, func(fixed jose.JSONWebKey) bool { return fixed.KeyID == k.JWK.KeyID })
	}
	return !k.JWK.IsPublic() && slices.Contains(r.config.Algorithms, k.JWK.Algorithm)
}

// withFixed records the public half of the certificate's key, so that it stays
// published for a while after the certificate is replaced.
func (r *Ring) withFixed(keys []Key, now time.Time) []Key {
	for _, fixed := range r.fixed {
		i := slices.IndexFunc(keys, func(k Key) bool { return k.JWK.KeyID == fixed.KeyID })
		if i < 0 {
			i, keys = len(keys), append(keys, Key{From: now, First: true})
		}
		keys[i].JWK, keys[i].Until = fixed.Public(), time.Time{}
	}
	return keys
}

func spareOf(keys []Key, algorithm string) int {
	return slices.IndexFunc(keys, func(k Key) bool { return k.JWK.Algorithm == algorithm && k.From.IsZero() })
}

// handOver sets the time at which an algorithm's next key takes over, unless an
// earlier one is set.
func handOver(keys []Key, algorithm string, lead time.Duration, now time.Time) {
	current := currentOf(keys, algorithm, now)
	next := slices.IndexFunc(keys, func(k Key) bool { return k.JWK.Algorithm == algorithm && !k.From.IsZero() && k.Waiting(now) })
	if next < 0 {
		next = spareOf(keys, algorithm)
	}
	at := now
	if known := keys[next].Published.Add(lead); known.After(now) {
		at = known
	}
	if keys[next].From.IsZero() || at.Before(keys[next].From) {
		keys[current].Until, keys[next].From = at, at
	}
}

// rotate hands over from each current key for which due is true.
func (r *Ring) rotate(keys []Key, now time.Time, lead time.Duration, due func(Key) bool) ([]Key, error) {
	keys, err := r.complete(keys, now)
	if err != nil || r.fixed != nil {
		return keys, err
	}
	for _, algorithm := range r.config.Algorithms {
		if due(keys[currentOf(keys, algorithm, now)]) {
			handOver(keys, algorithm, lead, now)
		}
	}
	return r.complete(keys, now)
}

// Rotate has the next keys take over: once they have been published for long
// enough or, if atOnce, now.
func (r *Ring) Rotate(ctx context.Context, atOnce bool) error {
	if r.fixed != nil {
		return ErrFixed
	}
	lead := r.config.Lead
	if atOnce {
		lead = 0
	}
	return r.change(ctx, func(keys []Key, now time.Time) ([]Key, error) {
		return r.rotate(keys, now, lead, func(Key) bool { return true })
	})
}

// Withdraw drops every key and makes new ones. The keys are stored together, so if one has
// leaked, all have. With a certificate it drops only the keys from before it.
func (r *Ring) Withdraw(ctx context.Context) error {
	return r.change(ctx, func(keys []Key, now time.Time) ([]Key, error) {
		if r.fixed != nil && !slices.ContainsFunc(keys, func(k Key) bool { return !r.wants(k) }) {
			return nil, ErrFixed
		}
		return r.complete(nil, now)
	})
}

// Maintain rotates the keys that are due, and drops those that have been retired
// for as long as retention.
func (r *Ring) Maintain(ctx context.Context, retention time.Duration) error {
	return r.change(ctx, func(keys []Key, now time.Time) ([]Key, error) {
		keys = slices.DeleteFunc(keys, func(k Key) bool { return k.Retired(now.Add(-retention)) })
		return r.rotate(keys, now, r.config.Lead, func(k Key) bool { return r.config.Period > 0 && now.Sub(k.From) >= r.config.Period })
	})
}
