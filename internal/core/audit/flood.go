package audit

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// Provokable are the failures that a visitor can cause again and again. Only these
// are ever left out of the record or pushed out of it.
var Provokable = []Kind{
	LoginRefused, LoginUnavailable, LockedOut, AccessRefused, TextFailed, PhoneUnreadable,
	"client_refused", "token_reused",
}

// allowance is a number of events at once, and the time in which one more is earned.
type allowance struct {
	burst int
	every time.Duration
}

func (a allowance) limiter() *rate.Limiter { return rate.NewLimiter(rate.Every(a.every), a.burst) }

// Each account or address has its own allowance, so that one noisy source hides no other.
// It is larger than the number of guesses that the throttle allows.
var (
	perSource       = allowance{150, time.Minute}
	withAccounts    = allowance{2000, time.Second}
	withoutAccounts = allowance{1000, 5 * time.Second}
)

// Subscriber returns the addresses that count as one source: an IPv6 subscriber
// has at least a /64.
func Subscriber(address netip.Addr) netip.Prefix {
	bits := 32
	address = address.Unmap()
	if address.Is6() {
		bits = 64
	}
	network, _ := address.Prefix(bits) // the length always fits
	return network
}

// floodLimiter decides which provokable events are recorded one by one, and counts the
// rest. The zero value is ready for use.
type floodLimiter struct {
	mu      sync.Mutex
	pools   map[bool]*rate.Limiter // by whether there is an account
	sources map[string]*rate.Limiter
	omitted map[omission]int
}

type omission struct {
	kind   Kind
	reason delegate.Reason
}

func (g *floodLimiter) admits(e Event) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.pools == nil {
		g.pools = map[bool]*rate.Limiter{true: withAccounts.limiter(), false: withoutAccounts.limiter()}
		g.sources, g.omitted = map[string]*rate.Limiter{}, map[omission]int{}
	}
	name := e.AccountID
	if name == "" {
		name = Subscriber(e.Address).String()
	}
	source := g.sources[name]
	// A source that has used up its own allowance takes nothing from the shared one.
	allowed := source == nil || source.TokensAt(e.Time) >= 1
	if allowed {
		allowed = g.pools[e.AccountID != ""].AllowN(e.Time, 1)
	}
	if !allowed {
		g.omitted[omission{e.Kind, e.Reason}]++
		return false
	}
	if source == nil { // created only here, so that the shared limits also bound this map
		source = perSource.limiter()
		g.sources[name] = source
	}
	return source.AllowN(e.Time, 1)
}

// drain returns the counts and starts them again.
func (g *floodLimiter) drain(now time.Time) map[omission]int {
	g.mu.Lock()
	defer g.mu.Unlock()
	maps.DeleteFunc(g.sources, func(_ string, source *rate.Limiter) bool { return source.TokensAt(now) >= float64(source.Burst()) })
	omitted := maps.Clone(g.omitted)
	clear(g.omitted)
	return omitted
}

// SumUp records how many events were left out since it was last called: one entry
// for each kind and reason.
func (l *Log) SumUp(ctx context.Context) {
	now := l.Now()
	for what, count := range l.floodLimiter.drain(now) {
		e := Event{Time: now, Kind: what.kind, Reason: what.reason, Detail: fmt.Sprintf("%d more of these, too many to record one by one", count)}
		l.write(ctx, e, func(ctx context.Context, e Event) error { return l.Store.AddSummary(ctx, e, count) })
	}
}
