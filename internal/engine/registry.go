package engine

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/remote"
	"github.com/gatehouse-auth/gatehouse/internal/auth/registry"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

const registryPath = portal.Prefix + "registry"

// Member is another instance that may use this one as its backend.
type Member struct {
	Key remote.Key

	// Domains, if set, are the only ones that it may ask about.
	Domains []string
}

// newRegistry returns nil if there are no members.
func (e *Engine) newRegistry() http.Handler {
	if len(e.config.Members) == 0 {
		return nil
	}
	return &remote.Handler{
		Caller: func(name string) (string, delegate.Backend, bool) {
			for _, member := range e.config.Members {
				if member.Key.Name == name {
					return member.Key.Secret, e.backendFor(name, member.Domains...), true
				}
			}
			return "", nil, false
		},
		Failed: func(r *http.Request, member string, err error) {
			e.config.Logger.WarnContext(r.Context(), "the registry did not answer a request", "member", member, "error", err.Error())
		},
		Nonces: nonces{e}, Now: e.config.Now,
	}
}

func (e *Engine) backendFor(member string, domains ...string) registry.Backend {
	return registry.Backend{Checker: e.auth.FirstFactor, Store: e.state.store, Name: member, Domains: domains}
}

// nonces lets each of a member's requests be used once.
type nonces struct{ *Engine }

var errReplayed = errors.New("the nonce has been used")

func (n nonces) Spend(ctx context.Context, member, nonce string, expires time.Time) (bool, error) {
	now := n.config.Now()
	err := n.state.store.Consume(ctx, now, throttle.Quota{
		Counter: secret.Hash("nonce " + member + " " + nonce).String(), Limit: 1, Period: expires.Sub(now) + time.Second, Exceeded: errReplayed,
	})
	if errors.Is(err, errReplayed) {
		return false, nil
	}
	return err == nil, err
}
