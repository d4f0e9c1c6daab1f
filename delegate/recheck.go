package delegate

import (
	"cmp"
	"context"
	"fmt"
	"slices"
)

// Recheck asks again about the user of an earlier result, with no password: it
// looks them up, then runs steps 5 to 7 with [Attempt.Recheck] set.
//
// It returns [ErrUnsupported] if the backend is no [Looker], or a hook settled the
// login. The users of a source that is no longer in the pipeline are unknown.
func (p *Pipeline) Recheck(ctx context.Context, attempt Attempt, earlier Result) (Result, error) {
	if slices.ContainsFunc(p.Hooks, func(h Hooks) bool { return h.Name == earlier.Source && h.Authenticate != nil }) {
		return Result{}, ErrUnsupported
	}
	domain, ok := p.domainOf(earlier.Source)
	if !ok {
		return Result{}, Refuse(UnknownUser, "backend %s no longer checks passwords", earlier.Source)
	}
	found, err := p.lookUp(ctx, earlier.Source, earlier.ID)
	if err != nil {
		return Result{}, err
	}
	if found.Username != NormalizeName(earlier.LoginName) && found.Username != earlier.Username {
		earlier.LoginName = found.Username // it may have been renamed
	}
	earlier.Domain, earlier.Properties, attempt.Recheck = domain.Name, found, true
	return p.complete(ctx, attempt, earlier)
}

func (p *Pipeline) lookUp(ctx context.Context, source, id string) (Properties, error) {
	looker, err := ability[Looker](p, source)
	if err != nil {
		return Properties{}, err
	}
	found, err := call(ctx, p, Step{Number: 4, Name: "look_up", Source: source}, func(ctx context.Context) (Properties, error) {
		return looker.LookUp(ctx, id)
	})
	if err != nil {
		return Properties{}, vetoed(err)
	}
	if found.ID == "" {
		// As at login, the name stands for an id.
		found.Username = cmp.Or(found.Username, id)
	}
	if found, err = found.clean(); err != nil {
		return Properties{}, fmt.Errorf("backend %s: %w", source, err)
	}
	if found.ID != id {
		return Properties{}, fmt.Errorf("backend %s was asked for user %q and returned %q", source, id, found.ID)
	}
	return found, nil
}
