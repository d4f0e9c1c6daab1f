package session

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// maxCachedBytes is room for about 250,000 sessions, or fewer with many roles.
const maxCachedBytes = 256 << 20

// Cache holds sessions in memory. All managers of one store must share one, and the store
// must report every change to an account or its sessions.
//
// A change does not evict entries. Changes are numbered, and an entry is valid only if it
// was read after the last change to its account. With eviction, a slow read could put back
// a session that had just ended.
type Cache struct {
	entries *otter.Cache[secret.Digest, *entry]

	// Accounts are hashed into the slots of lastChange. A collision only costs a query.
	seed       maphash.Seed
	lastChange [1 << 18]atomic.Uint64
	changes    atomic.Uint64
	changing   sync.Mutex // keeps each slot from going backwards

	// allChanged is the number of the last change that may have touched any account.
	allChanged atomic.Uint64

	// believedUntil is when the last heartbeat runs out, in Unix milliseconds. It is zero
	// unless nodes share the store.
	believedUntil atomic.Int64

	// activity maps a session's id to when it was last seen, until that is stored.
	activity sync.Map
}

type entry struct {
	session Session
	origin  site.Origin
	readAt  uint64 // the number of changes before the session was read
	memos   atomic.Pointer[memo]

	seen, reported atomic.Int64  // Unix milliseconds
	ranked         atomic.Uint32 // Unix minutes
	slot           uint32
}

// NewCache returns an empty cache.
func NewCache() *Cache {
	return &Cache{
		entries: otter.Must(&otter.Options[secret.Digest, *entry]{MaximumWeight: maxCachedBytes, Weigher: weigh}),
		seed:    maphash.MakeSeed(),
	}
}

// weigh estimates the memory that an entry takes.
func weigh(_ secret.Digest, e *entry) uint32 {
	user := e.session.Principal.Properties()
	bytes := 1024 + 64*len(user.Roles) + 8*len(user.Groups) // a role is in a header too
	for name, values := range user.Attributes {
		bytes += 128 + len(name)
		for _, value := range values {
			bytes += 16 + len(value)
		}
	}
	return uint32(bytes) //nolint:gosec // The limits on properties keep it small.
}

// get returns an entry, or nil. Recording a use for the eviction policy is slower than the
// look-up, so that is done only once a minute for each entry.
func (c *Cache) get(key secret.Digest, now time.Time) *entry {
	found, ok := c.entries.GetEntryQuietly(key)
	if !ok {
		return nil
	}
	if minute := uint32(now.Unix() / 60); found.Value.ranked.Load() != minute { //nolint:gosec // It may wrap.
		found.Value.ranked.Store(minute)
		c.entries.GetIfPresent(key)
	}
	return found.Value
}

// AccountChanged outdates what is cached of an account. Call it once the change
// is committed and before it is acknowledged.
func (c *Cache) AccountChanged(accountID string) {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.lastChange[c.slot(accountID)].Store(c.changes.Add(1))
}

func (c *Cache) slot(accountID string) uint32 {
	return uint32(maphash.String(c.seed, accountID) % uint64(len(c.lastChange)))
}

// heartbeatLife is how long a node that has lost touch with the others goes on
// believing its cache. After that it asks the store about every request.
const heartbeatLife = 3 * time.Second

// ExpectHeartbeats makes the cache one of several over a shared store.
func (c *Cache) ExpectHeartbeats() { c.believedUntil.Store(1) }

// Heartbeat says that every change from before a time has been reported.
func (c *Cache) Heartbeat(at time.Time) { c.believedUntil.Store(at.Add(heartbeatLife).UnixMilli()) }

// AllChanged outdates all that is cached.
func (c *Cache) AllChanged() {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.allChanged.Store(c.changes.Add(1))
}

// Mark returns the number of changes so far. With [Cache.Unchanged] it lets another
// cache follow the store's reports too. Take it before reading.
func (c *Cache) Mark() uint64 { return c.changes.Load() }

// Unchanged reports that an account, or whatever else the store reports on under a
// name, is surely as it was at the mark.
func (c *Cache) Unchanged(name string, mark uint64) bool { return c.unchanged(c.slot(name), mark) }

func (c *Cache) unchanged(slot uint32, mark uint64) bool {
	// Heartbeats use the real clock, even where a test has moved that of sessions.
	if until := c.believedUntil.Load(); until != 0 && time.Now().UnixMilli() >= until {
		return false
	}
	return max(c.lastChange[slot].Load(), c.allChanged.Load()) <= mark
}

func (e *entry) lastSeen() time.Time { return time.UnixMilli(e.seen.Load()) }

// touch notes that a session is in use. The store is told at most once in each
// period, so the other origins and the next process see a time at most that old.
func (c *Cache) touch(e *entry, now time.Time, period time.Duration) {
	milli := now.UnixMilli()
	if milli > e.seen.Load() {
		e.seen.Store(milli)
	}
	if reported := e.reported.Load(); milli-reported >= period.Milliseconds() && e.reported.CompareAndSwap(reported, milli) {
		c.activity.Store(e.session.ID, now)
	}
}

// unstoredActivity returns when a session was last seen, if that has not been stored yet.
func (c *Cache) unstoredActivity(sessionID string) time.Time {
	value, _ := c.activity.Load(sessionID)
	seen, _ := value.(time.Time)
	return seen
}
