package ldapbackend

import (
	"slices"
	"sync"
	"time"
)

const (
	// retryAfter is how long a server that failed stays at the back of the list.
	retryAfter = 30 * time.Second

	// maxIdle is well under the 15 minutes after which Active Directory hangs up.
	maxIdle = 5 * time.Minute
)

// purpose keeps connections apart, since a bind changes whose they are.
type purpose int

const (
	asService purpose = iota // stays bound as the service account
	asUser                   // bound anew by each password check
	purposes
)

// server is one replica: its health and its idle connections.
type server struct {
	endpoint

	mu      sync.Mutex
	idle    [purposes][]*conn // oldest first
	retryAt time.Time         // zero while the server is healthy
	closed  bool
}

// take returns the connection that was used last, or nil.
func (s *server) take(use purpose, now time.Time) *conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle[use] = slices.DeleteFunc(s.idle[use], func(c *conn) bool {
		stale := c.client.IsClosing() || now.Sub(c.idleSince) > maxIdle
		if stale {
			c.close()
		}
		return stale
	})
	last := len(s.idle[use]) - 1
	if last < 0 {
		return nil
	}
	c := s.idle[use][last]
	s.idle[use] = slices.Delete(s.idle[use], last, last+1)
	return c
}

func (s *server) release(use purpose, c *conn, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || c.fault != nil {
		c.close()
		return
	}
	c.idleSince = now
	s.idle[use] = append(s.idle[use], c)
}

// dropIdle is for when one connection has died: the rest probably have too.
func (s *server) dropIdle() {
	s.mu.Lock()
	idle := s.idle
	s.idle = [purposes][]*conn{}
	s.mu.Unlock()
	for _, c := range slices.Concat(idle[:]...) {
		c.close()
	}
}

func (s *server) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.dropIdle()
}

// claim reports whether the server should be tried in its turn. After a
// failure it says so to one caller per pause, so only that one risks the wait.
func (s *server) claim(now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retryAt.IsZero() {
		return true
	}
	if now.Before(s.retryAt) {
		return false
	}
	s.retryAt = now.Add(retryAfter)
	return true
}

// setHealthy reports whether that is news.
func (s *server) setHealthy(healthy bool, now time.Time) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	changed = healthy != s.retryAt.IsZero()
	s.retryAt = time.Time{}
	if !healthy {
		s.retryAt = now.Add(retryAfter)
	}
	return changed
}
