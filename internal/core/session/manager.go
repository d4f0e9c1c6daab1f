package session

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"
	"unique"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Store keeps sessions. A session that does not exist, or whose account is
// disabled, is [ErrNone].
type Store interface {
	// CreateSession refuses a copy of a session that has ended, and a new one that
	// was checked before the account's sessions were last ended. The parent may be
	// empty, and the cookie nil.
	CreateSession(ctx context.Context, s *Session, parentID string, first *Cookie) error

	ExtendSession(ctx context.Context, id string, expires time.Time) error
	AddCookie(ctx context.Context, cookie Cookie, replaces secret.Digest) error
	SessionByCookie(ctx context.Context, hash secret.Digest) (Session, site.Origin, error)
	SessionByID(ctx context.Context, id string) (Session, error)
	TouchSessions(ctx context.Context, lastSeen map[string]time.Time) error
	EndSession(ctx context.Context, id string) error
	EndExpiredSessions(ctx context.Context, now, started, lastSeen time.Time) error
}

// Limits say how long sessions last.
type Limits struct {
	Idle     time.Duration
	Lifetime time.Duration
}

// Manager finds, starts and ends sessions.
type Manager struct {
	Store   Store
	Cache   *Cache
	Checker *Checker
	Limits  Limits
	Now     func() time.Time
}

// Find returns the session that a cookie opens on an origin, and counts the
// request as activity. As a rule it makes no query and takes no lock.
func (m *Manager) Find(ctx context.Context, cookie string, origin site.Origin) (*Session, error) {
	if !secret.IsToken(cookie) || origin == "" {
		return nil, ErrNone
	}
	now := m.Now()
	e, err := m.find(ctx, lookup{hash: secret.Hash(cookie), origin: origin}, now)
	if err != nil {
		return nil, err
	}
	m.Cache.touch(e, now, m.reportPeriod())
	return &e.session, nil
}

// ByID returns a live session, for a token that depends on it. That does not count as
// activity.
func (m *Manager) ByID(ctx context.Context, id string) (*Session, error) {
	e, err := m.find(ctx, lookup{hash: secret.Hash(id), id: id}, m.Now())
	if err != nil {
		return nil, err
	}
	return &e.session, nil
}

// lookup asks for a session by its id, or by a cookie's hash and origin. An id cannot be
// used as a cookie, since an entry found by id has no origin.
type lookup struct {
	hash   secret.Digest // the key in the cache
	id     string
	origin site.Origin
}

func (m *Manager) find(ctx context.Context, l lookup, now time.Time) (*entry, error) {
	e := m.Cache.get(l.hash, now)
	if e == nil || !m.Cache.unchanged(e.slot, e.readAt) || m.expired(&e.session, e.lastSeen(), now) {
		// What looks idle here may have been in use on another origin.
		var err error
		e, err = m.load(ctx, l, e, now)
		if err != nil {
			return nil, err
		}
	}
	if e.origin != l.origin {
		return nil, ErrNone
	}
	e, err := m.withPresentRules(ctx, l, e, now)
	if err != nil {
		return nil, err
	}
	rechecked, err := m.Checker.ensure(ctx, &e.session, now)
	if err != nil || !rechecked {
		return e, err
	}
	e, err = m.load(ctx, l, e, now)
	if err != nil {
		return nil, err
	}
	return m.withPresentRules(ctx, l, e, now)
}

// withPresentRules returns an entry that has been held to this configuration's rules for its
// provider. While a reload is under way, another configuration may put its own back.
func (m *Manager) withPresentRules(ctx context.Context, l lookup, e *entry, now time.Time) (*entry, error) {
	const maxTries = 3
	for try := 0; m.Checker.hasOldRules(&e.session); try++ {
		if try == maxTries {
			return nil, fmt.Errorf("the nodes have different options for provider %s", e.session.Principal.Source())
		}
		err := m.Checker.applyRules(ctx, e.session)
		if err == nil {
			e, err = m.load(ctx, l, e, now)
		}
		if err != nil {
			return nil, err
		}
	}
	return e, nil
}

// load reads a session into the cache, in place of an old entry or nil.
func (m *Manager) load(ctx context.Context, l lookup, old *entry, now time.Time) (*entry, error) {
	e := &entry{readAt: m.Cache.Mark()}
	var err error
	if l.origin == "" {
		e.session, err = m.Store.SessionByID(ctx, l.id)
	} else {
		e.session, e.origin, err = m.Store.SessionByCookie(ctx, l.hash)
	}
	if err != nil {
		if errors.Is(err, ErrNone) && old != nil {
			m.Cache.entries.Invalidate(l.hash)
		}
		return nil, err
	}
	for _, text := range []*string{(*string)(&e.origin), (*string)(&e.session.Attempt.Service), &e.session.Attempt.Application, &e.session.UserAgent, &e.session.Vouch.Rules} {
		*text = unique.Make(*text).Value() // most sessions have these in common
	}
	if name := e.session.Principal.Username(); e.session.Attempt.Username == name {
		e.session.Attempt.Username = name // one copy
	}
	e.slot, e.session.memos = m.Cache.slot(e.session.Principal.Subject()), &e.memos
	reported := m.lastReported(&e.session).UnixMilli()
	e.reported.Store(reported)
	e.seen.Store(reported)
	if old != nil {
		e.seen.Store(max(reported, old.seen.Load()))
	}
	if m.expired(&e.session, e.lastSeen(), now) {
		return nil, ErrNone
	}
	m.Cache.entries.Set(l.hash, e)
	return e, nil
}

// Recheck is like ByID, but asks the backend now. Through an outage the grace
// period holds, as it does for any request.
func (m *Manager) Recheck(ctx context.Context, id string) (*Session, error) {
	found, err := m.Store.SessionByID(ctx, id)
	if err != nil {
		return nil, err
	}
	if m.Now().Sub(m.Checker.failures.of(&found).at) >= outageMemory {
		_ = m.Checker.checkOne(ctx, &found) // ByID judges what a failure means
	}
	return m.ByID(ctx, id)
}

func (m *Manager) lastReported(s *Session) time.Time {
	if unstored := m.Cache.unstoredActivity(s.ID); unstored.After(s.LastSeen) {
		return unstored
	}
	return s.LastSeen
}

func (m *Manager) expired(s *Session, lastSeen, now time.Time) bool {
	if s.Detached() {
		return !now.Before(s.Expires)
	}
	return now.Sub(s.Started) >= m.Limits.Lifetime || now.Sub(lastSeen) >= m.Limits.Idle
}

func (m *Manager) reportPeriod() time.Duration { return min(m.Limits.Idle/20, 3*time.Minute) }

// newID begins with the time, so that the store's indexes grow at one end and a
// commit has few pages to write. An id opens nothing, but is hard to guess anyway.
func (m *Manager) newID() string {
	return fmt.Sprintf("%08X%.24s", uint32(m.Now().Unix()), rand.Text()) //nolint:gosec // It may wrap.
}

// Start opens a browser's session and returns its first cookie. Only a finished
// login may call it.
func (m *Manager) Start(ctx context.Context, s Session, origin site.Origin) (string, error) {
	s.ID, s.Started, s.Expires = m.newID(), m.Now(), time.Time{}
	value, cookie := m.newCookie(s.ID, origin, s.Proof)
	return value, m.Store.CreateSession(ctx, &s, "", &cookie)
}

// Succeed opens a session that takes over from a browser's, with the same proof and end,
// and returns it with its cookie. Ending the old one then ends every copy of its cookies.
func (m *Manager) Succeed(ctx context.Context, old *Session, origin site.Origin) (id, value string, _ error) {
	s := *old
	s.ID = m.newID()
	value, cookie := m.newCookie(s.ID, origin, s.Proof)
	if err := m.Store.CreateSession(ctx, &s, old.ID, &cookie); err != nil {
		return "", "", err
	}
	return s.ID, value, m.Store.TouchSessions(ctx, map[string]time.Time{s.ID: m.Now()})
}

// Fork returns a detached copy of a session, or of a finished login, that lasts until the
// given time. A logout does not end it; all else that ends the account's sessions does.
func (m *Manager) Fork(ctx context.Context, from *Session, expires time.Time) (*Session, error) {
	if expires.IsZero() {
		return nil, errors.New("a detached session needs an expiry")
	}
	s := *from
	s.ID, s.Started, s.Expires, s.memos = m.newID(), m.Now(), expires, nil
	s.LastSeen = s.Started
	if err := m.Store.CreateSession(ctx, &s, from.ID, nil); err != nil {
		return nil, err
	}
	return &s, nil
}

// Extend moves the end of a detached session.
func (m *Manager) Extend(ctx context.Context, id string, expires time.Time) error {
	return m.Store.ExtendSession(ctx, id, expires)
}

// EndByID ends a session, if it exists.
func (m *Manager) EndByID(ctx context.Context, id string) error { return m.Store.EndSession(ctx, id) }

// Live drops the sessions that have expired, and brings LastSeen up to date.
func (m *Manager) Live(sessions []Session) []Session {
	for i := range sessions {
		sessions[i].LastSeen = m.lastReported(&sessions[i])
	}
	return slices.DeleteFunc(sessions, func(s Session) bool { return m.expired(&s, s.LastSeen, m.Now()) })
}

// AddCookie returns a new cookie for a session. The one that it replaces, which
// may be empty, stops working.
func (m *Manager) AddCookie(ctx context.Context, sessionID string, origin site.Origin, proof Proof, replaces string) (string, error) {
	value, cookie := m.newCookie(sessionID, origin, proof)
	return value, m.Store.AddCookie(ctx, cookie, secret.Hash(replaces))
}

func (m *Manager) newCookie(sessionID string, origin site.Origin, proof Proof) (string, Cookie) {
	value := secret.NewToken()
	return value, Cookie{Hash: secret.Hash(value), SessionID: sessionID, Origin: origin, Proof: proof, Issued: m.Now()}
}

// End ends the session behind a cookie, on every origin, and returns it. It
// asks no backend, so it works through an outage.
func (m *Manager) End(ctx context.Context, cookie string, origin site.Origin) (*Session, error) {
	if !secret.IsToken(cookie) {
		return nil, ErrNone
	}
	found, issuedTo, err := m.Store.SessionByCookie(ctx, secret.Hash(cookie))
	if err != nil {
		return nil, err
	}
	if issuedTo != origin {
		return nil, ErrNone
	}
	return &found, m.Store.EndSession(ctx, found.ID)
}

// SaveActivity tells the store which sessions have been in use.
func (m *Manager) SaveActivity(ctx context.Context) error {
	lastSeen := map[string]time.Time{}
	for key, value := range m.Cache.activity.Range {
		lastSeen[key.(string)] = value.(time.Time)
	}
	if len(lastSeen) == 0 {
		return nil
	}
	if err := m.Store.TouchSessions(ctx, lastSeen); err != nil {
		return err
	}
	for id, seen := range lastSeen {
		m.Cache.activity.CompareAndDelete(id, seen)
	}
	return nil
}

// Sweep deletes the sessions that have expired.
func (m *Manager) Sweep(ctx context.Context) error {
	now := m.Now()
	if err := m.SaveActivity(ctx); err != nil {
		return err
	}
	return m.Store.EndExpiredSessions(ctx, now, now.Add(-m.Limits.Lifetime), now.Add(-m.Limits.Idle-m.reportPeriod()))
}
