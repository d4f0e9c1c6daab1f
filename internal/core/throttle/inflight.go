package throttle

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// longestTurnWait keeps a queue from growing behind a backend that hangs.
const longestTurnWait = 30 * time.Second

// InFlight stops parallel guesses from exceeding a limit before they are counted: no
// more run at once than the limit still allows. The others wait, since they may
// well be right. All throttles of one store must share one.
type InFlight struct {
	mu     sync.Mutex
	queues map[string]*queue
}

// queue is the tries under way for one counter.
type queue struct {
	users int // under InFlight.mu

	mu     sync.Mutex
	trying int
	freed  chan struct{} // closed, and replaced, when a try ends
}

// enter waits until fewer tries are under way than allowed returns. The caller
// calls leave once its own is counted.
func (f *InFlight) enter(name string, allowed func() (int, error)) (leave func(), _ error) {
	q := f.join(name)
	deadline := time.After(longestTurnWait)
	for {
		freed, err := q.take(allowed)
		if err == nil && freed == nil {
			return func() { q.free(); f.part(name, q) }, nil
		}
		if err == nil {
			select {
			case <-freed:
				continue
			case <-deadline:
				err = errors.New("too many logins for this user or address are waiting for the backend")
			}
		}
		f.part(name, q)
		return nil, err
	}
}

// take starts a try, or returns what to wait for.
func (q *queue) take(allowed func() (int, error)) (<-chan struct{}, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	room, err := allowed()
	if err != nil {
		return nil, err
	}
	if q.trying >= room {
		return q.freed, nil
	}
	q.trying++
	return nil, nil
}

func (q *queue) free() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.trying--
	close(q.freed)
	q.freed = make(chan struct{})
}

func (f *InFlight) join(name string) *queue {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.queues == nil {
		f.queues = map[string]*queue{}
	}
	q := f.queues[name]
	if q == nil {
		q = &queue{freed: make(chan struct{})}
		f.queues[name] = q
	}
	q.users++
	return q
}

func (f *InFlight) part(name string, q *queue) {
	f.mu.Lock()
	defer f.mu.Unlock()
	q.users--
	if q.users == 0 {
		delete(f.queues, name)
	}
}

// leaseLife is longer than any try takes. A lease expires only if its node has died.
const leaseLife = 2 * time.Minute

// Leases count the tries that are under way on all nodes, as [InFlight] does on one.
type Leases interface {
	// TakeLease returns how many other leases the counter had.
	TakeLease(ctx context.Context, id, counter string, now, expires time.Time) (others int, _ error)

	ReturnLease(ctx context.Context, id string, now time.Time) error
}

// lease waits until fewer tries are under way on all nodes than allowed returns.
func (t *Throttle) lease(ctx context.Context, counter string, allowed func() (int, error)) (leave func(), _ error) {
	for deadline := time.Now().Add(longestTurnWait); time.Now().Before(deadline); {
		id := rand.Text()
		leave = func() { _ = t.Leases.ReturnLease(ctx, id, t.Now()) } // or else it expires
		// In this order, a try that ends in between is counted twice and never missed.
		others, err := t.Leases.TakeLease(ctx, id, counter, t.Now(), t.Now().Add(leaseLife))
		var room int
		if err == nil {
			room, err = allowed()
		}
		if err == nil && others < room {
			return leave, nil
		}
		leave()
		if err != nil {
			return nil, err
		}
		time.Sleep(time.Duration(10+secret.Hash(id)[0]/4) * time.Millisecond) // jitter
	}
	return nil, errors.New("too many logins for this user are waiting for the backend")
}
