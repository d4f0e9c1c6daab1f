package login

import (
	"errors"
	"sync"
	"time"
)

// longestTurnWait keeps a queue from growing behind a backend that hangs.
const longestTurnWait = 30 * time.Second

// InFlight keeps parallel guesses from outrunning their count: no more are tried
// at once than could still fail. The others wait their turn rather than fail,
// since they may well be right. All throttles of one store must share one.
type InFlight struct {
	mu    sync.Mutex
	lanes map[string]*lane
}

type lane struct {
	users int // guarded by InFlight.mu

	mu     sync.Mutex
	trying int
	freed  chan struct{} // closed, and replaced, when a try ends
}

// enter waits until fewer tries are under way than allowed returns. The caller
// calls leave once its own is counted.
func (f *InFlight) enter(name string, allowed func() (int, error)) (leave func(), _ error) {
	l := f.join(name)
	deadline := time.After(longestTurnWait)
	for {
		freed, err := l.take(allowed)
		if err == nil && freed == nil {
			return func() { l.free(); f.part(name, l) }, nil
		}
		if err == nil {
			select {
			case <-freed:
				continue
			case <-deadline:
				err = errors.New("too many logins for this user or address are waiting for the backend")
			}
		}
		f.part(name, l)
		return nil, err
	}
}

// take starts a try, or returns what to wait for.
func (l *lane) take(allowed func() (int, error)) (<-chan struct{}, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	room, err := allowed()
	if err != nil {
		return nil, err
	}
	if l.trying >= room {
		return l.freed, nil
	}
	l.trying++
	return nil, nil
}

func (l *lane) free() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.trying--
	close(l.freed)
	l.freed = make(chan struct{})
}

func (f *InFlight) join(name string) *lane {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lanes == nil {
		f.lanes = map[string]*lane{}
	}
	l := f.lanes[name]
	if l == nil {
		l = &lane{freed: make(chan struct{})}
		f.lanes[name] = l
	}
	l.users++
	return l
}

func (f *InFlight) part(name string, l *lane) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if l.users--; l.users == 0 {
		delete(f.lanes, name)
	}
}
