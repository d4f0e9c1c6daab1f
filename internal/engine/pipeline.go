package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/auth/outage"
)

// newPipeline gives the configured one what needs the store.
func (e *Engine) newPipeline() *delegate.Pipeline {
	pipeline := e.config.Pipeline
	pipeline.Sources = slices.Clone(pipeline.Sources)
	for i, source := range pipeline.Sources {
		if source.Name == local.Name {
			pipeline.Sources[i].Backend = local.Backend{Store: e.state.store}
		} else if life := e.config.OutageLogins[source.Name]; life > 0 {
			standIn := outage.Backend{Name: source.Name, Inner: source.Backend, Store: e.state.store, Now: e.config.Now, Life: life, Hash: e.config.outageHash}
			pipeline.Sources[i].Backend, e.standIns = standIn, append(e.standIns, standIn)
		}
	}
	return &pipeline
}

// reviewOutagePasswords forgets the passwords that should no longer stand in.
func (e *Engine) reviewOutagePasswords(ctx context.Context) error {
	var errs []error
	var backends []string
	for _, standIn := range e.standIns {
		backends = append(backends, standIn.Name)
		errs = append(errs, standIn.Review(ctx, func(ctx context.Context, id string) (delegate.Properties, error) {
			return e.pipeline.Backends().LookUp(ctx, standIn.Name, id)
		}))
	}
	return errors.Join(append(errs, e.state.store.ForgetAllBut(ctx, backends))...)
}
