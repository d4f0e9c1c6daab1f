package provider

import (
	"context"
	"fmt"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
)

const (
	// The library keeps keys until it meets an unknown one. Starting afresh is
	// what makes it drop one that the provider has withdrawn.
	discoveryLife = time.Hour

	// discoveryGrace is how much longer keys serve while the provider is down.
	discoveryGrace = 24 * time.Hour

	// retryWait spares a provider that is down a request for each of ours.
	retryWait = 5 * time.Second
)

// discovery is the last that we heard from a provider, and how the last try went.
type discovery struct {
	found   *oidc.Provider
	foundAt time.Time

	failure  error
	failedAt time.Time
}

func (d *discovery) due(now time.Time) bool {
	return d == nil || now.Sub(d.foundAt) >= discoveryLife && now.Sub(d.failedAt) >= retryWait
}

func (d *discovery) usable(now time.Time) bool {
	return d != nil && now.Sub(d.foundAt) < discoveryLife+discoveryGrace
}

func (p *Provider) discover(ctx context.Context) (*oidc.Provider, error) {
	last := p.last.Load()
	if now := p.Now(); last.due(now) {
		// Only one request waits for the provider if the others can do without.
		if !last.usable(now) {
			p.asking.Lock()
		} else if !p.asking.TryLock() {
			return last.found, nil
		}
		last = p.rediscover(ctx)
		p.asking.Unlock()
	}
	if !last.usable(p.Now()) {
		return nil, fmt.Errorf("provider %s: %.300s", p.Name, last.failure.Error())
	}
	return last.found, nil
}

func (p *Provider) rediscover(ctx context.Context) *discovery {
	last := p.last.Load()
	if !last.due(p.Now()) {
		return last
	}
	found, err := oidc.NewProvider(oidc.ClientContext(context.WithoutCancel(ctx), p.Client), p.Issuer)
	next := &discovery{found: found, foundAt: p.Now()}
	if err != nil {
		next = &discovery{failure: err, failedAt: p.Now()}
		if last != nil {
			next.found, next.foundAt = last.found, last.foundAt
		}
	}
	p.last.Store(next)
	return next
}
