package login

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// leaseLife outlasts any try, and frees the place of a node that died in one.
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
		if leave(); err != nil {
			return nil, err
		}
		time.Sleep(time.Duration(10+secret.Hash(id)[0]/4) * time.Millisecond) // uneven, so that two do not keep meeting
	}
	return nil, errors.New("too many logins for this user are waiting for the backend")
}
