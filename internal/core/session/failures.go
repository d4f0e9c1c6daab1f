package session

import (
	"maps"
	"sync"
	"time"
)

// failure is a re-check that could not be completed.
type failure struct {
	err error
	at  time.Time

	// unsavedChange is set if the backend reported a change, and storing it failed.
	unsavedChange bool
}

// failureLog holds the latest failure of each account and session that has one.
type failureLog struct {
	mu   sync.Mutex
	byID map[string]failure

	// streaks are, by backend, the failures since it last answered.
	streaks map[string]streak
}

type streak struct {
	at      time.Time
	first   string // an account's id
	several bool
}

// of returns the latest failure of a session or its account, or the zero value.
func (l *failureLog) of(s *Session) failure {
	own, shared := l.ofAccount(s.ID), l.ofAccount(s.Principal.Subject())
	if shared.at.After(own.at) {
		own, shared = shared, own
	}
	if shared.unsavedChange && !own.unsavedChange {
		own.err, own.unsavedChange = shared.err, true
	}
	return own
}

func (l *failureLog) ofAccount(id string) failure {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byID[id]
}

// note records a failure, and reports whether it is the first in a row. An unsaved change
// stays marked until a re-check succeeds.
func (l *failureLog) note(id string, f failure) (first bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byID == nil {
		l.byID = map[string]failure{}
	}
	last, again := l.byID[id]
	f.unsavedChange = f.unsavedChange || last.unsavedChange
	l.byID[id] = f
	return !again
}

func (l *failureLog) forget(id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.byID, id)
}

// noAnswer notes a look-up that failed, and reports whether that is worth logging.
// An outage is logged once, and not for each of its users.
func (l *failureLog) noAnswer(backend, accountID string, f failure) bool {
	first := l.note(accountID, f)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.streaks == nil {
		l.streaks = map[string]streak{}
	}
	s, running := l.streaks[backend]
	if !running {
		s.first = accountID
	}
	s.at, s.several = f.at, s.several || s.first != accountID
	l.streaks[backend] = s
	return first && !running
}

func (l *failureLog) answered(backend, accountID string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.byID, accountID)
	delete(l.streaks, backend)
}

// suspect reports whether a backend's latest look-ups have failed for more than one user.
func (l *failureLog) suspect(backend string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.streaks[backend]
	return s.several && now.Sub(s.at) < outageMemory
}

func (l *failureLog) prune(before time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.byID, func(_ string, f failure) bool { return f.at.Before(before) })
}
