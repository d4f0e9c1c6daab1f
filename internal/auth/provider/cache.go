package provider

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	cacheLife = time.Hour

	// cacheGrace is how much longer a value serves while the provider is down.
	cacheGrace = 24 * time.Hour

	// retryWait spares a provider a request for each of ours, when it is down or when
	// tokens come with made-up key ids.
	retryWait = 5 * time.Second
)

// cache holds one of a provider's documents.
type cache[T any] struct {
	last   atomic.Pointer[fetched[T]]
	asking sync.Mutex
}

// fetched is the last value that we got, and how the last try went.
type fetched[T any] struct {
	value   *T
	valueAt time.Time
	failure error
	triedAt time.Time
}

func (f *fetched[T]) due(now time.Time, life time.Duration) bool {
	return f == nil || now.Sub(f.valueAt) >= life && now.Sub(f.triedAt) >= retryWait
}

func (f *fetched[T]) usable(now time.Time) bool {
	return f != nil && now.Sub(f.valueAt) < cacheLife+cacheGrace
}

// get returns a value, which is an old one while the provider is down.
func (c *cache[T]) get(now func() time.Time, fetch func() (*T, error)) (*T, error) {
	last := c.last.Load()
	if last.due(now(), cacheLife) {
		// Only one request waits for the provider if the others can do without.
		if !last.usable(now()) {
			c.asking.Lock()
		} else if !c.asking.TryLock() {
			return last.value, nil
		}
		last = c.renew(now, cacheLife, fetch)
		c.asking.Unlock()
	}
	if !last.usable(now()) {
		return nil, last.failure
	}
	return last.value, nil
}

// latest returns a value of the last few seconds.
func (c *cache[T]) latest(now func() time.Time, fetch func() (*T, error)) (*T, error) {
	c.asking.Lock()
	defer c.asking.Unlock()
	last := c.renew(now, 0, fetch)
	return last.value, last.failure
}

// renew needs the lock.
func (c *cache[T]) renew(now func() time.Time, life time.Duration, fetch func() (*T, error)) *fetched[T] {
	last := c.last.Load()
	if !last.due(now(), life) {
		return last
	}
	value, err := fetch()
	next := &fetched[T]{value: value, valueAt: now(), triedAt: now()}
	if err != nil {
		next = &fetched[T]{failure: err, triedAt: now()}
		if last != nil {
			next.value, next.valueAt = last.value, last.valueAt
		}
	}
	c.last.Store(next)
	return next
}
