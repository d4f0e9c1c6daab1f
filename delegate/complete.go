package delegate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
)

// complete finishes a user whom a backend or hook has accepted: it fetches the roles, and
// runs the hooks AfterBackend and AfterProperties. If one of them asks for a new password,
// the rest still run, and its refusal is returned as the demand.
func (p *Pipeline) complete(ctx context.Context, attempt Attempt, result Result) (_ Result, demand, err error) {
	attempt.Username, attempt.Password, attempt.Domain = result.LoginName, "", result.Domain
	_, fromBackend := p.domainOf(result.Source)
	domain, _ := p.domain(result.Domain)
	user := result.Properties

	if fromBackend && domain.RoleSource != "" {
		membership, err := p.rolesFrom(ctx, domain.RoleSource, user, MembershipOf)
		if err != nil {
			return result, nil, err
		}
		user = membership.applyTo(user)
	}
	given, withheld := p.definedRoles(user)
	user.Roles, user.Withheld = given, slices.Concat(user.Withheld, withheld)
	if fromBackend {
		user, demand, err = p.adjust(ctx, 6, "after_backend", attempt, user, func(h Hooks) adjuster { return h.AfterBackend })
		if err != nil {
			return result, nil, err
		}
	}
	user.Roles = slices.Concat(user.Roles, p.PublicRoles)
	user, err = user.clean()
	if err != nil {
		return result, nil, fmt.Errorf("the roles of %s: %w", result.Username, err)
	}
	user, laterDemand, err := p.adjust(ctx, 7, "after_properties", attempt, user, func(h Hooks) adjuster { return h.AfterProperties })
	if err != nil {
		return result, nil, err
	}

	user.Username, err = p.qualify(domain.Name, user.Username)
	if err != nil {
		return result, nil, err
	}
	if p.KeepGroup != nil {
		user.Groups = slices.DeleteFunc(user.Groups, func(group string) bool { return !p.KeepGroup(result.Source, group) })
	}
	sourceName := result.Username
	result.Properties, result.SourceUsername = user, ""
	if p.unqualified(result) != sourceName {
		result.SourceUsername = sourceName
	}
	return result, cmp.Or(demand, laterDemand), nil
}

// completeWithoutPassword is like complete where no password was given, so that a demand for
// a new one is a veto.
func (p *Pipeline) completeWithoutPassword(ctx context.Context, attempt Attempt, result Result) (Result, error) {
	result, demand, err := p.complete(ctx, attempt, result)
	return result, cmp.Or(err, vetoed(demand))
}

// rolesFrom asks a domain's role source for a user's roles.
func (p *Pipeline) rolesFrom(ctx context.Context, source string, user Properties,
	ask func(context.Context, RoleSource, Properties) (Membership, error),
) (Membership, error) {
	supplier, err := ability[RoleSource](p, source)
	if err != nil {
		return Membership{}, fmt.Errorf("backend %s cannot supply roles", source)
	}
	membership, err := call(ctx, p, Step{Number: 5, Name: "roles", Source: source}, func(ctx context.Context) (Membership, error) {
		return ask(ctx, supplier, user.clone())
	})
	switch {
	case ReasonOf(err) == UnknownUser:
		return Membership{}, nil
	case errors.Is(err, ErrUnsupported):
		// Hide ErrUnsupported, which a re-check would take for "nothing to check".
		return Membership{}, fmt.Errorf("backend %s is not set up to supply roles", source)
	}
	return membership, vetoed(err)
}

// definedRoles splits a user's roles into those in [Pipeline.Roles], spelled as they are
// there, and the rest.
func (p *Pipeline) definedRoles(user Properties) (given, withheld []string) {
	if len(p.Roles) == 0 {
		return user.Roles, nil
	}
	left := make(map[string]string, len(user.Roles))
	for _, role := range user.Roles {
		left[NormalizeName(role)] = role
	}
	groups := sync.OnceValue(func() []string { return dn.Keys(user.Groups...) })
	for _, role := range p.Roles {
		if _, has := left[NormalizeName(role)]; has {
			given = append(given, role)
		} else if key := dn.Key(role); key != "" && slices.Contains(groups(), key) {
			given = append(given, dn.Name(role))
		}
	}
	for _, role := range given {
		delete(left, NormalizeName(role))
	}
	return given, slices.Sorted(maps.Values(left))
}

type adjuster = func(context.Context, Attempt, Properties) (Properties, error)

// adjust runs one kind of hook that may change or refuse a user: AfterBackend or
// AfterProperties.
func (p *Pipeline) adjust(ctx context.Context, number int, name string, attempt Attempt, user Properties, pick func(Hooks) adjuster) (_ Properties, demand, _ error) {
	for _, hooks := range p.Hooks {
		hook := pick(hooks)
		if hook == nil {
			continue
		}
		given := user.clone()
		changed, err := call(ctx, p, hookStep(number, name, hooks), func(ctx context.Context) (Properties, error) {
			return hook(ctx, attempt, given)
		})
		if ReasonOf(err) == PasswordChangeRequired {
			demand, err = cmp.Or(demand, err), nil
			if changed.ID == "" {
				continue // the hook returned no user with its refusal
			}
		}
		switch {
		case errors.Is(err, ErrPass):
			continue
		case errors.Is(err, ErrUnsupported):
			return user, nil, errors.New(err.Error()) // hides ErrUnsupported from a re-check
		case ReasonOf(err) == UnknownUser:
			// The backend knows the user, so their name must not pass to anyone else.
			return user, nil, denied(err)
		case err != nil:
			return user, nil, err
		case changed.ID != user.ID:
			return user, nil, fmt.Errorf("hook %s of %s: it must return the user with the id that it was given", name, hooks.Name)
		}
		changed.Username, changed.Groups, changed.Withheld = cmp.Or(changed.Username, user.Username), user.Groups, user.Withheld
		changed.PasswordChanged, changed.UnknownRoles = user.PasswordChanged, slices.Concat(user.UnknownRoles, changed.UnknownRoles)
		changed.PhoneOrigin, changed.OtherPhones, changed.PhoneRegion = user.PhoneOrigin, user.OtherPhones, user.PhoneRegion
		if changed.Phone != user.Phone {
			changed.PhoneOrigin, changed.OtherPhones, changed.PhoneRegion = "what the hook "+name+" returned", nil, ""
		}
		user, err = changed.clean()
		if err != nil {
			return user, nil, fmt.Errorf("hook %s of %s: %w", name, hooks.Name, err)
		}
	}
	return user, demand, nil
}

// Accept fetches the roles, and runs [Hooks.AfterBackend] and [Hooks.AfterProperties], for
// a user who has proved their identity without a password, such as with another provider's
// token. The caller must have checked that proof.
func (p *Pipeline) Accept(ctx context.Context, attempt Attempt, source string, user Properties) (Result, error) {
	result := Result{Source: source, LoginName: user.Username}
	domain, ok := p.domainOf(source)
	if !ok {
		return result, fmt.Errorf("%s is a source of no domain", source)
	}
	var err error
	result.Properties, err = user.clean()
	if err != nil {
		return result, fmt.Errorf("source %s: %w", source, err)
	}
	result.Domain, result.Key = domain.Name, result.ID
	return p.completeWithoutPassword(ctx, attempt, result)
}
