package oauth

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// tokenRecords seals codes and tokens for the store, finds them there, and revokes them.
type tokenRecords struct {
	*settings
	key   secret.Key // for tokens only
	cache tokenCache
}

func (tr *tokenRecords) seal(hash []byte, t token) (*TokenRecord, error) {
	sealed, err := secret.SealJSON(tr.key, t)
	return &TokenRecord{Hash: hash, Sealed: sealed, Expires: t.Expires}, err
}

// find returns [ErrNotFound] unless the token is of one of the kinds, and
// is live or has been spent.
func (tr *tokenRecords) find(ctx context.Context, value string, kinds ...tokenKind) (*token, error) {
	if len(value) < minTokenBytes || len(value) > maxTokenBytes {
		return nil, ErrNotFound
	}
	t, err := tr.load(ctx, value)
	if err == nil && !slices.Contains(kinds, t.Kind) {
		return nil, ErrNotFound
	}
	return t, err
}

// revoke ends a grant with all its tokens, even if the caller has gone.
func (tr *tokenRecords) revoke(ctx context.Context, grantID string) error {
	held, err := tr.config.Store.DeleteGrant(context.WithoutCancel(ctx), grantID)
	tr.release(ctx, held)
	return err
}

// release ends sessions that existed only for a grant. A failure is only logged: no token
// leads to these sessions, and they expire.
func (tr *tokenRecords) release(ctx context.Context, sessionIDs ...string) {
	keeper, ok := tr.config.Host.(SessionKeeper)
	for _, id := range sessionIDs {
		if !ok || id == "" {
			continue
		}
		if err := keeper.Release(context.WithoutCancel(ctx), id); err != nil && !errors.Is(err, ErrNoLogin) {
			tr.config.Logger.ErrorContext(ctx, "could not end the session of a grant", "error", err.Error())
		}
	}
}

// maxCachedBytes is of sealed tokens, which is room for about 50,000 plain ones.
const maxCachedBytes = 24 << 20

// TokenWatcher is a [Store] that knows, with no query, whether a token may have
// been deleted. The issuer then keeps access tokens in memory.
type TokenWatcher interface {
	// Mark returns the present position in the store's sequence of changes.
	Mark() uint64

	// Kept reports whether a token that was read after the mark is certain not to have been
	// deleted since. It may still have expired. The subject is that of its grant, or "".
	Kept(mark uint64, hash []byte, subject string) bool
}

// tokenCache holds access tokens, which never change. Their client, key and user
// are checked at each use all the same.
type tokenCache struct {
	watcher TokenWatcher // nil turns the cache off
	entries *otter.Cache[secret.Digest, *cachedToken]
}

type cachedToken struct {
	token
	mark uint64
}

func newTokenCache(store Store) tokenCache {
	watcher, ok := store.(TokenWatcher)
	if !ok {
		return tokenCache{}
	}
	return tokenCache{watcher, otter.Must(&otter.Options[secret.Digest, *cachedToken]{
		MaximumWeight: maxCachedBytes,
		Weigher:       func(_ secret.Digest, cached *cachedToken) uint32 { return cached.size },
	})}
}

// load returns a token whose fields the caller may replace, but not write into.
func (tr *tokenRecords) load(ctx context.Context, value string) (*token, error) {
	cache, now := tr.cache, tr.config.Now()
	if cache.watcher == nil {
		return tr.read(ctx, value, now)
	}
	key := secret.Hash(value)
	if known, ok := cache.entries.GetIfPresent(key); ok && now.Before(known.Expires) && cache.watcher.Kept(known.mark, known.hash, known.Grant.Subject) {
		return new(known.token), nil
	}
	// The mark comes first, so that a deletion during the read counts as later.
	mark := cache.watcher.Mark()
	t, err := tr.read(ctx, value, now)
	if err == nil && t.Kind == accessToken {
		cache.entries.Set(key, &cachedToken{*t, mark})
	}
	return t, err
}

func (tr *tokenRecords) read(ctx context.Context, value string, now time.Time) (*token, error) {
	record, err := tr.config.Store.Token(ctx, tokenHash(value), now)
	if err != nil {
		return nil, err
	}
	t, err := secret.OpenJSON[*token](tr.key, record.Sealed)
	if err != nil {
		return nil, err
	}
	t.hash, t.spent, t.size = record.Hash, record.Spent, uint32(len(record.Sealed)) //nolint:gosec // Kilobytes.
	return t, nil
}

// valueRecords names the short-lived values in the store, and spends those that work once.
type valueRecords struct {
	*settings
	key secret.Key
}

// hash names a value in the store. Being keyed, it hides even a short code.
func (vr *valueRecords) hash(labels ...string) []byte { return hash(vr.key.For(labels...).Tag()) }

// useOnce returns [ErrUsed] if it has been given the same labels before.
func (vr *valueRecords) useOnce(ctx context.Context, until time.Time, labels ...string) error {
	return vr.config.Store.PutValue(ctx, vr.used(until, labels...), 0, vr.config.Now())
}

func (vr *valueRecords) used(until time.Time, labels ...string) ValueRecord {
	return ValueRecord{Hash: vr.hash(labels...), Sealed: []byte("used"), Expires: until}
}
