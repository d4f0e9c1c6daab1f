package engine

import (
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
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
	if failure := store.NotificationFailure(); err == nil && failure != nil {
		part.Condition, part.Detail = admin.Warning, part.Detail+"; every request is a query, because "+failure.Error()
	}
	return []admin.Part{part}
}

func (e *Engine) examineSecretKey(ctx context.Context) []admin.Part {
	wrapped, err := e.state.store.WrappedKey(ctx)
	if err == nil {
		_, _, err = e.config.SecretKeys().Unwrap(wrapped)
		if err != nil {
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
		if server.Lockout.Failures > 0 {
			limits := admin.GuessLimits{Failures: e.throttle.AccountLimit, Wait: e.throttle.Wait}
			parts = append(parts, limits.Against(server.Lockout, source.Name+" "+server.URL+" lockout"))
		}
		if len(server.Certificates) > 0 {
			parts = append(parts, admin.Certificate(server.URL, e.config.Now(), server.Certificates...))
		}
	}
	return parts
}

const (
	// readinessLife keeps callers, who may be anyone, from loading the store.
	readinessLife    = time.Second
	readinessTimeout = 3 * time.Second
)

// readiness is the latest check of the store.
type readiness struct {
	mu      sync.Mutex
	checked time.Time
	err     error
}

// ServeReadiness tells a load balancer whether to send requests here. Only the
// store counts: nodes share their directory, and taking them all out when it is
// down would end the sessions that outlast it.
func (e *Engine) ServeReadiness(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if e.checkStore(r.Context()) != nil {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, "ready\n") // the caller may have gone
}

func (e *Engine) checkStore(ctx context.Context) error {
	latest := &e.readiness
	latest.mu.Lock()
	defer latest.mu.Unlock()
	if e.config.Now().Sub(latest.checked).Abs() < readinessLife {
		return latest.err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), readinessTimeout)
	defer cancel()
	latest.err = e.state.store.Check(ctx)
	if latest.err != nil {
		e.config.Logger.ErrorContext(ctx, "not ready", "error", latest.err.Error())
	}
	latest.checked = e.config.Now()
	return latest.err
}
