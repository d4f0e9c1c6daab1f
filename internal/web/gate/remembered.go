package gate

import (
	"context"
	"errors"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// rememberLife is how long a password or a foreign token is taken on trust.
const rememberLife = 2 * time.Minute

// claimant is who a credential says it is from, and where it came from, since
// hooks may go by that.
type claimant struct {
	origin  site.Origin
	address netip.Addr
	name    secret.Digest
}

func claimantAt(req *site.Request, name string) claimant {
	return claimant{req.Origin, req.Address, secret.Hash(name)}
}

// memory is a login that need not be repeated.
type memory struct {
	tag       string
	sessionID string

	// misses counts the other credentials that have been tried under this name.
	misses atomic.Int64
}

// recall returns the live session that a credential has opened, or [session.ErrNone].
func (a *authenticator) recall(ctx context.Context, who claimant, tag string) (*session.Session, error) {
	known, ok := a.logins.GetIfPresent(who)
	switch {
	case !ok:
	case !secret.Equal(known.tag, tag):
		known.misses.Add(1)
	case known.misses.Load() < int64(a.AccountFailures):
		// Beyond that, a neighbour could go on guessing here while the throttle says no.
		return a.Sessions.ByID(ctx, known.sessionID)
	}
	return nil, session.ErrNone
}

// remembered returns the session that a credential has opened since a time, or else
// has one request open it while the others wait.
func (a *authenticator) remembered(ctx context.Context, who claimant, credential string, since time.Time, open func() (*session.Session, error)) (*session.Session, error) {
	tag := a.Key.For("credential", string(who.origin), who.address.String(), credential).Tag()
	if found, err := a.recall(ctx, who, tag); err == nil && !found.Started.Before(since) || err != nil && !errors.Is(err, session.ErrNone) {
		return found, err
	}
	leader := false
	opened, err, _ := a.opening.Do(tag, func() (any, error) {
		leader = true
		opened, err := open()
		if err == nil && !opened.Attempt.Supplied {
			a.logins.Set(who, &memory{tag: tag, sessionID: opened.ID})
		}
		return opened, err
	})
	if err != nil {
		return nil, err
	}
	if found := opened.(*session.Session); leader || !found.Attempt.Supplied {
		return found, nil
	}
	return open() // a hook went by the other request, not by this credential
}
