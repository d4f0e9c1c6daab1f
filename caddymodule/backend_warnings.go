package caddymodule

import (
	"context"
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
