package caddymodule

import (
	"context"
	"fmt"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

// namedWarner is a backend or a set of hooks that can tell of its own mistakes.
type namedWarner struct {
	name string
	delegate.Warner
}

// noteWarner remembers a module if it is a [delegate.Warner].
func (a *App) noteWarner(name string, module any) {
	if warner, ok := module.(delegate.Warner); ok {
		a.warners = append(a.warners, namedWarner{name, warner})
	}
}

// roleSources is a [delegate.Warner] for the domains whose roles_from cannot answer. The
// other domains still work.
type roleSources struct{ pipeline *delegate.Pipeline }

func (r roleSources) Warnings(context.Context, delegate.Backends) (warnings []string) {
	for _, domain := range r.pipeline.Domains {
		for _, source := range r.pipeline.Sources {
			if source.Name == domain.RoleSource && delegate.Lacks(source.Backend, delegate.SupplyingRoles) {
				warnings = append(warnings, fmt.Sprintf("the domain %s takes roles from %s, which cannot supply them; "+
					"a script needs the function roles, sql needs roles_query, and a registry gives roles only with a login", domain.Name, source.Name))
			}
		}
	}
	return warnings
}

// logWarnings runs while provisioning, so that caddy validate prints them too.
func (a *App) logWarnings() error {
	for _, w := range a.warners {
		for _, warning := range w.Warnings(a.ctx, a.config.Backends()) {
			a.logger.Warn("logins that reach this mistake will fail: "+warning, "in", w.name)
		}
	}
	return nil
}

func (a *App) examineWarnings(ctx context.Context) (parts []admin.Part) {
	found := map[string][]string{} // several files of hooks may share a name
	var names []string
	for _, w := range a.warners {
		warnings := w.Warnings(ctx, a.config.Backends())
		if len(warnings) > 0 && found[w.name] == nil {
			names = append(names, w.name)
		}
		found[w.name] = append(found[w.name], warnings...)
	}
	for _, name := range names {
		parts = append(parts, admin.Part{Kind: admin.BackendPart, Name: "mistakes in " + name, Condition: admin.Warning, Detail: strings.Join(found[name], ". ")})
	}
	return parts
}
