package engine

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

// directory is a backend that can try each of its servers.
type directory interface {
	CheckServers(ctx context.Context) []ldapbackend.ServerHealth
}

func (e *Engine) newInstallation() *admin.Installation {
	examiners := []admin.Examiner{e.examineStore, e.examineSecretKey, e.examineIssuer}
	for _, source := range e.config.Sources {
		if source.Name != local.Name {
			examiners = append(examiners, func(ctx context.Context) []admin.Part { return e.examineBackend(ctx, source) })
		}
	}
	for _, sender := range e.senders {
		examiners = append(examiners, sender.examine)
	}
	return &admin.Installation{Store: e.state.store, Examiners: slices.Concat(examiners, e.config.Operations.Examiners)}
}

func (e *Engine) examineStore(ctx context.Context) []admin.Part {
	store, part := e.state.store, admin.Part{Kind: admin.StorePart, Name: "sqlite"}
	if store.Shared() {
		part.Name = "postgres"
	}
	if err := store.Check(ctx); err != nil {
		return []admin.Part{part.Found("", err)}
	}
	place, size, err := store.Describe(ctx)
	part = part.Found(fmt.Sprintf("%s, %.1f MB", place, float64(size)/1e6), err)
	if disabled, _ := store.LoginsDisabled(ctx); err == nil && (disabled || e.config.Policy.LoginsDisabled) {
		part.Condition, part.Detail = admin.Warning, part.Detail+"; logins are disabled, except for administrators"
	}
	return []admin.Part{part}
}

func (e *Engine) examineSecretKey(ctx context.Context) []admin.Part {
	wrapped, err := e.state.store.WrappedKey(ctx)
	if err == nil {
		if _, _, err = e.config.SecretKeys().Unwrap(wrapped); err != nil {
			err = fmt.Errorf("the key has been changed on another node, and this one will not start again; give it the new secret_key: %w", err)
		}
	}
	part := admin.Part{Kind: admin.KeyPart, Name: "secret_key"}.Found("opens the store", err)
	if err == nil && (len(wrapped) > 1 || e.config.PreviousSecretKey != "") {
		part.Condition, part.Detail = admin.Warning, "is being changed; once every node has the new key, remove previous_secret_key"
	}
	return []admin.Part{part}
}

func (e *Engine) examineIssuer(ctx context.Context) (parts []admin.Part) {
	if e.issuer == nil {
		return nil
	}
	keys, err := e.issuer.Keys(ctx)
	var current []string
	for _, key := range keys {
		if key.State != "current" {
			continue
		}
		text := key.Algorithm
		if !key.Until.IsZero() {
			text += " until " + key.Until.UTC().Format(time.DateOnly)
		}
		current = append(current, text)
	}
	parts = append(parts, admin.Part{Kind: admin.KeyPart, Name: "issuer"}.Found(
		fmt.Sprintf("%s in use; %d published", strings.Join(current, ", "), len(keys)), err))
	if fixed := e.config.Issuer.Keys.Certificate; fixed != nil && len(fixed.Certificate) > 0 {
		if leaf, err := x509.ParseCertificate(fixed.Certificate[0]); err == nil {
			parts = append(parts, admin.Certificate("issuer", e.config.Now(), leaf))
		}
	}
	return parts
}

// examineBackend asks a directory's servers. Other backends can be asked only about
// a user, so they are judged by their latest calls.
func (e *Engine) examineBackend(ctx context.Context, source delegate.Source) (parts []admin.Part) {
	servers, ok := source.Backend.(directory)
	if !ok {
		return []admin.Part{e.backendCalls[source.Name].judge(admin.Part{Kind: admin.BackendPart, Name: source.Name}, "")}
	}
	for _, server := range servers.CheckServers(ctx) {
		parts = append(parts, admin.Part{Kind: admin.BackendPart, Name: source.Name + " " + server.URL}.Found("answers", server.Err))
		if len(server.Certificates) > 0 {
			parts = append(parts, admin.Certificate(server.URL, e.config.Now(), server.Certificates...))
		}
	}
	return parts
}
