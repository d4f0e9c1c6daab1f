package oauth

import (
	"net/http"
	"sync"
	"time"
)

// maxLimiterKeys bounds a limiter's memory. Past it, new keys wait for the next window.
const maxLimiterKeys = 100_000

// limiter counts by key, on this node, and starts afresh with each window.
type limiter struct {
	limit  int
	window time.Duration

	mu     sync.Mutex
	since  time.Time
	counts map[string]int
}

// allow counts one use, unless the key has had its share.
func (l *limiter) allow(key string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.Sub(l.since).Abs() >= l.window {
		l.since, l.counts = now, map[string]int{}
	}
	count, known := l.counts[key]
	if count >= l.limit || !known && len(l.counts) >= maxLimiterKeys {
		return false
	}
	l.counts[key]++
	return true
}

// exhausted reports whether a key has had its share, and counts nothing.
func (l *limiter) exhausted(key string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.counts[key] >= l.limit && now.Sub(l.since).Abs() < l.window
}

// refund takes back a use.
func (l *limiter) refund(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.counts[key] > 0 {
		l.counts[key]--
	}
}

// addressKey treats an IPv6 /64 as one address, since one subscriber has all of it.
func (s *settings) addressKey(r *http.Request) string {
	address := s.config.Address(r).Unmap()
	if network, err := address.Prefix(64); err == nil && address.Is6() {
		return network.String()
	}
	return address.String()
}

// usableByAnyone reports whether anyone can make requests as the client, or as one like
// it.
func (s *settings) usableByAnyone(c *client) bool { return c.Type == Public || s.openlyRegistered(c) }

// limitOpenClients limits the work that openly registered clients can cause from one
// address.
func (ca *clientAuthenticator) limitOpenClients(r *http.Request, c *client) error {
	if !ca.openlyRegistered(c) {
		return nil
	}
	return ca.limitStart(r, c)
}

// limitStart is like limitOpenClients, and covers public clients too.
func (ca *clientAuthenticator) limitStart(r *http.Request, c *client) error {
	if !ca.usableByAnyone(c) {
		return nil
	}
	allowed := ca.starts.allow(ca.addressKey(r), ca.config.Now())
	if !allowed {
		return tooMany(ErrFull)
	}
	return nil
}
