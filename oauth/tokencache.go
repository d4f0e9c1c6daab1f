package oauth

import (
	"context"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// maxCachedBytes is of sealed tokens, which is room for about 50,000 plain ones.
const maxCachedBytes = 24 << 20

// TokenWatcher is a [Store] that knows, with no query, whether a token may have
// been deleted. The issuer then keeps access tokens in memory.
type TokenWatcher interface {
	// Mark returns a point in the store's history.
	Mark() uint64

	// Kept reports that a token which was read after the mark is surely still there,
	// unless it has expired. The subject is that of its grant, or "".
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

// loadToken returns a token whose fields the caller may replace, but not write into.
func (is *Issuer) loadToken(ctx context.Context, value string) (*token, error) {
	cache, now := is.tokens, is.config.Now()
	if cache.watcher == nil {
		return is.readToken(ctx, value, now)
	}
	key := secret.Hash(value)
	if known, ok := cache.entries.GetIfPresent(key); ok && now.Before(known.Expires) && cache.watcher.Kept(known.mark, known.hash, known.Grant.Subject) {
		return new(known.token), nil
	}
	// The mark comes first, so that a deletion during the read counts as later.
	mark := cache.watcher.Mark()
	t, err := is.readToken(ctx, value, now)
	if err == nil && t.Kind == accessToken {
		cache.entries.Set(key, &cachedToken{*t, mark})
	}
	return t, err
}

func (is *Issuer) readToken(ctx context.Context, value string, now time.Time) (*token, error) {
	record, err := is.config.Store.Token(ctx, tokenHash(value), now)
	if err != nil {
		return nil, err
	}
	t, err := secret.OpenJSON[*token](is.tokenKey, record.Sealed)
	if err != nil {
		return nil, err
	}
	t.hash, t.spent, t.size = record.Hash, record.Spent, uint32(len(record.Sealed)) //nolint:gosec // Kilobytes.
	return t, nil
}
