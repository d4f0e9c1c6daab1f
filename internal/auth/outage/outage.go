// Package outage lets users log in while their backend is down, with a hash of
// the password that it last accepted. Start at [Backend].
package outage

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/remote"
	"github.com/gatehouse-auth/gatehouse/internal/base/password"
)

const (
	// callTimeout is shorter than the pipeline's, which leaves time to check a hash.
	callTimeout = 25 * time.Second

	// A review takes this many failures in a row for an outage, and stops.
	failuresPerReview = 8
)

// Memory is what is kept of one login.
type Memory struct {
	Backend string

	// Key is that under which guesses are counted. TypedName is the name as typed,
	// normalised.
	Key, TypedName string

	Properties       delegate.Properties
	Hash             string
	LoggedIn, Expire time.Time
}

// Store keeps memories, one for each user of a backend.
type Store interface {
	// Remember also forgets any other user who had one of the names.
	Remember(ctx context.Context, memory Memory) error

	// Recall returns the memories that have a name as either of theirs, or all
	// of the backend's if the name is empty.
	Recall(ctx context.Context, backend, name string) ([]Memory, error)

	Forget(ctx context.Context, backend, id string) error
}

// Backend wraps another, and checks passwords against stored hashes while that one is
// down.
type Backend struct {
	Name  string
	Inner delegate.Backend
	Store Store
	Now   func() time.Time

	// Life is how long after a login its password may be used again.
	Life time.Duration

	// Hash, if set, takes the place of [password.Hash].
	Hash func(ctx context.Context, password string) (string, error)
}

// Authenticate implements [delegate.Backend].
func (b Backend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	candidate, err := b.Find(ctx, attempt)
	if err != nil {
		return delegate.Properties{}, err
	}
	return candidate.Verify(ctx)
}

// unanswered reports whether an outcome says nothing about the user.
func unanswered(err error) bool {
	_, deferred := errors.AsType[*delegate.Deferral](err)
	return err != nil && delegate.ReasonOf(err) == "" && !deferred
}

// isOutage reports whether the backend is down. A reply that is not signed with our key is
// no outage: it comes from an impostor, or from a registry that has withdrawn the key.
func isOutage(err error) bool { return unanswered(err) && !errors.Is(err, remote.ErrBadProof) }

// Find implements [delegate.Finder].
func (b Backend) Find(ctx context.Context, attempt delegate.Attempt) (delegate.Candidate, error) {
	name := delegate.NormalizeName(attempt.Username)
	inner := delegate.Candidate{Key: name, Verify: func(ctx context.Context) (delegate.Properties, error) {
		return b.Inner.Authenticate(ctx, attempt)
	}}
	var err error
	if finder, ok := b.Inner.(delegate.Finder); ok {
		limited, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		inner, err = finder.Find(limited, attempt)
	}
	if err == nil {
		return delegate.Candidate{Key: inner.Key, Verify: func(ctx context.Context) (delegate.Properties, error) {
			return b.verify(ctx, attempt, inner)
		}}, nil
	}
	if !isOutage(err) {
		return delegate.Candidate{}, cmp.Or(b.noteRefusal(ctx, attempt, err), err)
	}
	memory, ok := b.recall(ctx, name)
	if !ok {
		return delegate.Candidate{}, err
	}
	return delegate.Candidate{Key: memory.Key, Verify: func(ctx context.Context) (delegate.Properties, error) {
		return memory.verify(ctx, attempt.Password)
	}}, nil
}

func (b Backend) verify(ctx context.Context, attempt delegate.Attempt, inner delegate.Candidate) (delegate.Properties, error) {
	limited, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	properties, err := inner.Verify(limited)
	switch {
	case err == nil && attempt.DryRun:
		return properties, nil
	case err == nil:
		return properties, b.remember(ctx, attempt, inner.Key, properties)
	case !isOutage(err):
		return properties, cmp.Or(b.noteRefusal(ctx, attempt, err), err)
	}
	if memory, ok := b.recall(ctx, delegate.NormalizeName(attempt.Username)); ok && memory.Key == inner.Key {
		return memory.verify(ctx, attempt.Password)
	}
	return delegate.Properties{}, err
}

func (m Memory) verify(ctx context.Context, typed string) (delegate.Properties, error) {
	delegate.Note(ctx, "outage", "the backend is down; using the password that it last accepted")
	right, err := password.Verify(ctx, m.Hash, typed)
	if err == nil && !right {
		err = delegate.Refuse(delegate.InvalidPassword, "the backend is down, and this is not the password that it last accepted")
	}
	if err != nil {
		return delegate.Properties{}, err
	}
	if used, ok := ctx.Value(usedKey{}).(*atomic.Bool); ok {
		used.Store(true)
	}
	return m.Properties, nil
}

type usedKey struct{}

// Watch returns a context in which used is set once a stored hash has accepted a password.
func Watch(ctx context.Context, used *atomic.Bool) context.Context {
	return context.WithValue(ctx, usedKey{}, used)
}

func (b Backend) remember(ctx context.Context, attempt delegate.Attempt, key string, p delegate.Properties) error {
	if isLookAlike(cmp.Or(p.Username, attempt.Username)) {
		return nil // it would overwrite the hash of the user whom it resembles
	}
	typed := attempt.Username
	if isLookAlike(typed) {
		typed = p.Username
	}
	if b.Hash == nil {
		b.Hash = password.Hash
	}
	hash, err := b.Hash(ctx, cmp.Or(p.Password, attempt.Password))
	if err != nil {
		return err
	}
	p.Username = delegate.NormalizeName(cmp.Or(p.Username, attempt.Username))
	p.ID = cmp.Or(p.ID, p.Username)
	now := b.Now()
	return b.Store.Remember(ctx, Memory{
		Backend: b.Name, Key: key, TypedName: delegate.NormalizeName(typed),
		Properties: p, Hash: hash, LoggedIn: now, Expire: now.Add(b.Life),
	})
}

func isLookAlike(name string) bool {
	return delegate.DistinctName(name) != delegate.NormalizeName(name)
}

// recall returns the one usable memory of a name. A store that fails has none.
func (b Backend) recall(ctx context.Context, name string) (Memory, bool) {
	found, err := b.Store.Recall(ctx, b.Name, name)
	if err != nil || name == "" || len(found) != 1 {
		return Memory{}, false
	}
	return found[0], b.Now().Before(found[0].Expire) && b.Now().Before(found[0].LoggedIn.Add(b.Life))
}

// noteRefusal forgets a password that the backend would no longer accept. A
// stranger's wrong guesses, and the lock that they cause, leave it in place.
func (b Backend) noteRefusal(ctx context.Context, attempt delegate.Attempt, refusal error) error {
	if unanswered(refusal) {
		return nil
	}
	// An answer with no reason is a deferral to another backend.
	reason := cmp.Or(delegate.ReasonOf(refusal), delegate.UnknownUser)
	found, err := b.Store.Recall(ctx, b.Name, delegate.NormalizeName(attempt.Username))
	for _, memory := range found {
		// To the backend, any other spelling may be another person.
		sameName := attempt.Username == memory.TypedName || attempt.Username == memory.Properties.Username
		stale := sameName && (reason == delegate.UnknownUser || reason == delegate.AccountDisabled ||
			reason == delegate.AccountExpired || reason == delegate.PasswordChangeRequired)
		if !stale && err == nil {
			stale, err = password.Verify(ctx, memory.Hash, attempt.Password)
		}
		if stale && err == nil {
			err = b.Store.Forget(ctx, b.Name, memory.Properties.ID)
		}
	}
	return err
}

// LookUp implements [delegate.Looker].
func (b Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	looker, ok := b.Inner.(delegate.Looker)
	if !ok {
		return delegate.Properties{}, delegate.ErrUnsupported
	}
	properties, err := looker.LookUp(ctx, id)
	if delegate.ReasonOf(err) != "" {
		err = cmp.Or(b.Store.Forget(ctx, b.Name, id), err)
	}
	return properties, err
}

// Roles implements [delegate.RoleSource].
func (b Backend) Roles(ctx context.Context, user delegate.Properties) ([]string, error) {
	if source, ok := b.Inner.(delegate.RoleSource); ok {
		return source.Roles(ctx, user)
	}
	return nil, delegate.ErrUnsupported
}

// Membership implements [delegate.MembershipSource].
func (b Backend) Membership(ctx context.Context, user delegate.Properties) (delegate.Membership, error) {
	if source, ok := b.Inner.(delegate.RoleSource); ok {
		return delegate.MembershipOf(ctx, source, user)
	}
	return delegate.Membership{}, delegate.ErrUnsupported
}

// ChangePassword implements [delegate.PasswordChanger].
func (b Backend) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	if changer, ok := b.Inner.(delegate.PasswordChanger); ok {
		return changer.ChangePassword(ctx, id, attempt, newPassword)
	}
	return delegate.ErrUnsupported
}

// Lacks implements [delegate.Partial].
func (b Backend) Lacks(ability delegate.Ability) bool {
	_, changes := b.Inner.(delegate.PasswordChanger)
	return ability == delegate.ChangingPasswords && !changes || delegate.Lacks(b.Inner, ability)
}

// Review looks up everyone who is remembered, session or no session, so that the
// next outage does not bring back an account or a role that is gone.
func (b Backend) Review(ctx context.Context, lookUp func(context.Context, delegate.Result) (delegate.Properties, error)) error {
	memories, err := b.Store.Recall(ctx, b.Name, "")
	if err != nil {
		return err
	}
	// Each review starts at another entry, so that a run of unreadable ones does not always
	// hide the same users.
	start := int(b.Now().UnixMilli() % int64(max(len(memories), 1)))
	failures := 0
	for _, memory := range slices.Concat(memories[start:], memories[:start]) {
		now, err := lookUp(ctx, delegate.Result{Source: b.Name, Properties: memory.Properties})
		if unanswered(err) {
			// Go on to the next user, unless the backend seems to be down.
			failures++
			if failures == failuresPerReview {
				return nil // the next review will try again
			}
			continue
		}
		failures = 0
		if err != nil || !sameAccess(now, memory.Properties) || memory.isOlderThan(now.PasswordChanged) {
			if err := b.Store.Forget(ctx, b.Name, memory.Properties.ID); err != nil {
				return err
			}
		}
	}
	return nil
}

// isOlderThan goes by the backend's own clock if that gave a time at the login.
func (m Memory) isOlderThan(passwordChanged time.Time) bool {
	return passwordChanged.After(cmp.Or(m.Properties.PasswordChanged, m.LoggedIn))
}

// sameAccess reports whether nothing differs that decides who gets in, and where.
func sameAccess(a, b delegate.Properties) bool {
	return a.Username == b.Username && sameSet(a.Roles, b.Roles) && sameSet(a.Groups, b.Groups) &&
		sameSet(a.UnknownRoles, b.UnknownRoles) && sameSet(a.Withheld, b.Withheld) &&
		slices.Equal(strings.Fields(a.Phone), strings.Fields(b.Phone)) && sameSet(a.OtherPhones, b.OtherPhones) &&
		(a.Phone == "" || a.PhoneRegion == b.PhoneRegion)
}

func sameSet(a, b []string) bool {
	set := func(list []string) []string { return slices.Compact(slices.Sorted(slices.Values(list))) }
	return slices.Equal(set(a), set(b))
}
