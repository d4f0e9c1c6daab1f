// Package memstore is an [oauth.Store] that lives in memory, for tests and for
// small programs whose tokens and keys may end with the process.
package memstore

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

// New returns an empty store.
func New() oauth.Store {
	return &store{
		grants: map[string]oauth.GrantRecord{}, tokens: map[string]token{}, consents: map[pair]oauth.ConsentRecord{},
		values: map[string]oauth.ValueRecord{}, clients: map[string]oauth.ClientRecord{}, logouts: map[pair]logout{},
	}
}

type store struct {
	mu       sync.Mutex
	grants   map[string]oauth.GrantRecord
	tokens   map[string]token
	consents map[pair]oauth.ConsentRecord
	values   map[string]oauth.ValueRecord
	clients  map[string]oauth.ClientRecord
	logouts  map[pair]logout

	keys        []byte
	keysVersion int64
}

// pair is a subject or a session, with a client.
type pair struct{ owner, clientID string }

type token struct {
	oauth.TokenRecord
	grantID string
}

type logout struct {
	oauth.LogoutRecord
	due time.Time
}

func (s *store) lock() (unlock func()) {
	s.mu.Lock()
	return s.mu.Unlock
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (s *store) SaveTokens(_ context.Context, i oauth.Issuance) error {
	defer s.lock()()
	spent, ok := s.tokens[string(i.Spends)]
	if i.Spends != nil && (!ok || !spent.Spent.IsZero() && (i.RetryAfter.IsZero() || !spent.Spent.After(i.RetryAfter))) {
		return oauth.ErrUsed
	}
	if i.Access != nil && s.tokens[string(i.Access.Hash)].Hash != nil {
		return errors.New("memstore: the access token exists")
	}
	if i.Spends != nil {
		spent.Spent, spent.Expires = cmp.Or(spent.Spent, i.Now), later(spent.Expires, i.Grant.Expires)
		s.tokens[string(i.Spends)] = spent
	}
	if i.Grant.ID != "" {
		i.Grant.Expires = later(i.Grant.Expires, s.grants[i.Grant.ID].Expires)
		s.grants[i.Grant.ID] = i.Grant
	}
	for _, record := range []*oauth.TokenRecord{i.Access, i.Next} {
		if record != nil && s.tokens[string(record.Hash)].Hash == nil {
			s.tokens[string(record.Hash)] = token{*record, i.Grant.ID}
		}
	}
	return nil
}

func (s *store) Token(_ context.Context, hash []byte, now time.Time) (oauth.TokenRecord, error) {
	defer s.lock()()
	if t := s.tokens[string(hash)]; t.Expires.After(now) {
		return t.TokenRecord, nil
	}
	return oauth.TokenRecord{}, oauth.ErrNotFound
}

func (s *store) DeleteToken(_ context.Context, hash []byte) error {
	defer s.lock()()
	delete(s.tokens, string(hash))
	return nil
}

func (s *store) DeleteGrant(_ context.Context, id string) (string, error) {
	defer s.lock()()
	return cmp.Or(s.deleteGrants(func(g oauth.GrantRecord) bool { return g.ID == id })...), nil
}

func (s *store) deleteGrants(doomed func(oauth.GrantRecord) bool) (held []string) {
	for id, g := range s.grants {
		if doomed(g) {
			delete(s.grants, id)
			if g.HeldSession != "" {
				held = append(held, g.HeldSession)
			}
		}
	}
	maps.DeleteFunc(s.tokens, func(_ string, t token) bool { return s.grants[t.grantID].ID != t.grantID })
	return held
}

func (s *store) Consents(_ context.Context, subject string) (found []oauth.ConsentRecord, _ error) {
	defer s.lock()()
	for key, consent := range s.consents {
		if key.owner == subject {
			found = append(found, consent)
		}
	}
	slices.SortFunc(found, func(a, b oauth.ConsentRecord) int { return cmp.Compare(a.ClientID, b.ClientID) })
	return found, nil
}

func (s *store) ConsentedClients(context.Context) (ids []string, _ error) {
	defer s.lock()()
	for key := range s.consents {
		ids = append(ids, key.clientID)
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

func (s *store) AddConsent(_ context.Context, subject string, consent oauth.ConsentRecord) error {
	defer s.lock()()
	key := pair{subject, consent.ClientID}
	old := s.consents[key]
	consent.Items = slices.Compact(slices.Sorted(slices.Values(slices.Concat(old.Items, consent.Items))))
	consent.Since = cmp.Or(old.Since, consent.Since)
	s.consents[key] = consent
	return nil
}

func (s *store) DeleteConsent(_ context.Context, subject, clientID string) ([]string, error) {
	defer s.lock()()
	delete(s.consents, pair{subject, clientID})
	return s.deleteGrants(func(g oauth.GrantRecord) bool { return g.Subject == subject && g.ClientID == clientID }), nil
}

func (s *store) PutValue(_ context.Context, value oauth.ValueRecord, limit int, now time.Time) error {
	defer s.lock()()
	if s.values[string(value.Hash)].Expires.After(now) {
		return oauth.ErrUsed
	}
	if limit > 0 && count(s.values, func(v oauth.ValueRecord) bool { return v.Bucket == value.Bucket && v.Expires.After(now) }) >= limit {
		return oauth.ErrFull
	}
	s.values[string(value.Hash)] = value
	return nil
}

func count[T any](records map[string]T, counts func(T) bool) (n int) {
	for _, record := range records {
		if counts(record) {
			n++
		}
	}
	return n
}

func (s *store) Value(_ context.Context, hash []byte, now time.Time) ([]byte, error) {
	defer s.lock()()
	return s.value(hash, now)
}

func (s *store) TakeValue(_ context.Context, hash []byte, now time.Time) ([]byte, error) {
	defer s.lock()()
	defer delete(s.values, string(hash))
	return s.value(hash, now)
}

func (s *store) value(hash []byte, now time.Time) ([]byte, error) {
	if v := s.values[string(hash)]; v.Expires.After(now) {
		return v.Sealed, nil
	}
	return nil, oauth.ErrNotFound
}

func (s *store) AddClient(_ context.Context, client oauth.ClientRecord, limit int) error {
	defer s.lock()()
	if limit > 0 && count(s.clients, func(c oauth.ClientRecord) bool { return c.SelfRegistered }) >= limit {
		return oauth.ErrFull
	}
	s.clients[client.ID] = client
	return nil
}

func (s *store) Client(_ context.Context, id string) (oauth.ClientRecord, error) {
	defer s.lock()()
	if client, ok := s.clients[id]; ok {
		return client, nil
	}
	return oauth.ClientRecord{}, oauth.ErrNotFound
}

func (s *store) Clients(context.Context) ([]oauth.ClientRecord, error) {
	defer s.lock()()
	return slices.SortedFunc(maps.Values(s.clients), func(a, b oauth.ClientRecord) int { return cmp.Compare(a.ID, b.ID) }), nil
}

func (s *store) ReplaceClient(_ context.Context, client oauth.ClientRecord) error {
	defer s.lock()()
	if old, ok := s.clients[client.ID]; !ok || old.Version != client.Version {
		return oauth.ErrNotFound
	}
	client.Version++
	s.clients[client.ID] = client
	return nil
}

func (s *store) DeleteClient(_ context.Context, id string) ([]string, error) {
	defer s.lock()()
	if _, ok := s.clients[id]; !ok {
		return nil, oauth.ErrNotFound
	}
	delete(s.clients, id)
	maps.DeleteFunc(s.consents, func(key pair, _ oauth.ConsentRecord) bool { return key.clientID == id })
	return s.deleteGrants(func(g oauth.GrantRecord) bool { return g.ClientID == id }), nil
}

func (s *store) AddLogout(_ context.Context, record oauth.LogoutRecord) error {
	defer s.lock()()
	if key := (pair{record.SessionID, record.ClientID}); s.logouts[key].SessionID == "" {
		s.logouts[key] = logout{LogoutRecord: record}
	}
	return nil
}

func (s *store) ScheduleLogouts(_ context.Context, sessionID string, due time.Time) error {
	defer s.lock()()
	for key, l := range s.logouts {
		if key.owner == sessionID && l.due.IsZero() {
			s.logouts[key] = logout{l.LogoutRecord, due}
		}
	}
	return nil
}

func (s *store) ClaimLogouts(_ context.Context, sessionID string, now, until time.Time, limit int) (claimed []oauth.LogoutRecord, _ error) {
	defer s.lock()()
	for key, l := range s.logouts {
		if len(claimed) < limit && !l.due.IsZero() && !l.due.After(now) && (sessionID == "" || key.owner == sessionID) {
			l.Attempts++
			s.logouts[key], claimed = logout{l.LogoutRecord, until}, append(claimed, l.LogoutRecord)
		}
	}
	return claimed, nil
}

func (s *store) PostponeLogout(_ context.Context, record oauth.LogoutRecord, until time.Time) error {
	defer s.lock()()
	if key := (pair{record.SessionID, record.ClientID}); s.logouts[key].SessionID != "" {
		s.logouts[key] = logout{s.logouts[key].LogoutRecord, until}
	}
	return nil
}

func (s *store) DeleteLogout(_ context.Context, record oauth.LogoutRecord) error {
	defer s.lock()()
	delete(s.logouts, pair{record.SessionID, record.ClientID})
	return nil
}

func (s *store) Keys(context.Context) ([]byte, int64, error) {
	defer s.lock()()
	return s.keys, s.keysVersion, nil
}

func (s *store) ReplaceKeys(_ context.Context, sealed []byte, version int64) (bool, error) {
	defer s.lock()()
	if version != s.keysVersion {
		return false, nil
	}
	s.keys, s.keysVersion = sealed, version+1
	return true, nil
}

func (s *store) DeleteExpired(_ context.Context, now time.Time) error {
	defer s.lock()()
	s.deleteGrants(func(g oauth.GrantRecord) bool { return !g.Expires.After(now) })
	maps.DeleteFunc(s.tokens, func(_ string, t token) bool { return !t.Expires.After(now) })
	maps.DeleteFunc(s.values, func(_ string, v oauth.ValueRecord) bool { return !v.Expires.After(now) })
	return nil
}
