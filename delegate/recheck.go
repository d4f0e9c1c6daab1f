package delegate

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
)

// Recheck asks again about the user of an earlier result, with no password. It is
// [Pipeline.LookUp] and then [Pipeline.Reapply].
func (p *Pipeline) Recheck(ctx context.Context, attempt Attempt, earlier Result) (Result, error) {
	found, err := p.LookUp(ctx, earlier)
	if err != nil {
		return Result{}, err
	}
	return p.Reapply(ctx, attempt, earlier, found)
}

// LookUp asks the backend of an earlier result about its user, and runs no hook.
//
// It returns [ErrUnsupported] if the backend is not a [Looker], or if a hook or a provider
// accepted the login. It refuses with [UnknownUser] if the source is no longer in the
// pipeline. If the backend gives no name, the user keeps the one that it gave before.
func (p *Pipeline) LookUp(ctx context.Context, earlier Result) (Properties, error) {
	domain, ok := p.domainOf(earlier.Source)
	switch {
	case domain.Provider || p.settles(earlier.Source):
		return Properties{}, ErrUnsupported
	case !ok:
		return Properties{}, Refuse(UnknownUser, "backend %s no longer checks passwords", earlier.Source)
	}
	return p.lookUp(ctx, earlier.Source, earlier.ID, cmp.Or(earlier.SourceUsername, p.unqualified(earlier)))
}

// Reapply fetches the roles and runs [Hooks.AfterBackend] and [Hooks.AfterProperties]
// again, with [Attempt.Recheck] set, on what [Pipeline.LookUp] found. One look-up can
// serve all of a user's logins.
func (p *Pipeline) Reapply(ctx context.Context, attempt Attempt, earlier Result, found Properties) (Result, error) {
	if found.Username != NormalizeName(earlier.LoginName) && found.Username != earlier.Username {
		earlier.LoginName = found.Username // it may have been renamed
	}
	domain, _ := p.domainOf(earlier.Source)
	earlier.Domain, earlier.Properties, attempt.Recheck = domain.Name, found.clone(), true
	return p.completeWithoutPassword(ctx, attempt, earlier)
}

// settles reports whether a source is the name of hooks that have an Authenticate hook.
func (p *Pipeline) settles(source string) bool {
	return slices.ContainsFunc(p.Hooks, func(h Hooks) bool { return h.Name == source && h.Authenticate != nil })
}

// PlainID returns the id that a hook gave to a user of the default domain, or "" for any
// other result. Unlike [Result.ID], it has no domain in front, so it stays the same when
// the default domain is named or renamed.
func (p *Pipeline) PlainID(result Result) string {
	domain, configured := p.domain(result.Domain)
	switch {
	case !p.settles(result.Source), configured && domain.Name != p.domains()[0].Name:
		return ""
	case result.Domain == "":
		return result.ID
	}
	return strings.TrimPrefix(result.ID, result.Domain+`\`)
}

// lookUp asks a backend about a user. The known name, which may be empty, is returned if the
// backend gives none.
func (p *Pipeline) lookUp(ctx context.Context, source, id, known string) (Properties, error) {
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
	if found.ID == "" && found.Username == "" {
		found.ID, known = id, cmp.Or(known, id) // as at login, a name may stand for the id
	}
	given := cmp.Or(found.Username, known)
	found.Username = cmp.Or(given, "unnamed") // only so that the rest can be checked
	found, err = found.clean()
	if err != nil {
		return Properties{}, fmt.Errorf("backend %s: %w", source, err)
	}
	if found.ID != id {
		return Properties{}, fmt.Errorf("backend %s was asked for user %q and returned %q; a look-up must return the id that it is given", source, id, found.ID)
	}
	found.Username = NormalizeName(given)
	domain, _ := p.domainOf(source)
	if err := p.checkLookAlike(ctx, Result{Source: source, Domain: domain.Name}, Properties{ID: id, Username: given}); err != nil {
		return Properties{}, err
	}
	return found, nil
}
