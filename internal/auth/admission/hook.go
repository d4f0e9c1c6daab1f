package admission

import (
	"context"
	"sync"

	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// askHook runs after_identity. Its consent to one application stands until the user's
// properties change. A veto is not kept, so the hook can lift it at any time.
func (d *Door) askHook(ctx context.Context, a Applicant, application string) error {
	if a.Stage == Predicting {
		return d.runHook(ctx, a, application)
	}
	visited := *session.Memo(a.Session, d, func() *sync.Map { return new(sync.Map) })
	if _, ok := visited.Load(application); ok && a.Stage == Entering {
		return nil
	}
	// The address is in the key, so that nobody shares in an answer to another network.
	_, err, _ := d.asking.Do(a.Session.ID+" "+application+" "+a.Address.String(), func() (any, error) {
		return nil, d.visit(context.WithoutCancel(ctx), a, application)
	})
	if err == nil {
		visited.Store(application, true)
	}
	return err
}

func (d *Door) visit(ctx context.Context, a Applicant, application string) error {
	if a.Stage == Entering {
		if before, err := d.Store.HasVisited(ctx, a.Session.ID, application); before || err != nil {
			return err
		}
	}
	if err := d.runHook(ctx, a, application); err != nil {
		return err
	}
	return d.Store.MarkVisited(ctx, a.Session, application)
}

func (d *Door) runHook(ctx context.Context, a Applicant, application string) error {
	attempt := a.Session.Attempt
	attempt.Application, attempt.DryRun = application, a.Stage == Predicting
	if a.Address.IsValid() {
		attempt.Address = a.Address
	}
	return d.Pipeline.AfterIdentity(ctx, attempt, a.Session.Principal)
}
