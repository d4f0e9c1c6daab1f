package engine

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/store"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const (
	issuerPath   = "/oauth2"
	logoutPeriod = 2 * time.Second
)

// IssuerConfig is the issuer's part of a configuration. The engine supplies what
// ties it to the rest: its URL, secret, store, host, pages, levels, log and clock.
type IssuerConfig struct {
	// Prefix is a path that goes before /oauth2.
	Prefix string
	oauth.Config
}

func (c IssuerConfig) at(origin site.Origin) oauth.Config {
	c.URL = string(origin) + c.Prefix + issuerPath
	c.Levels = []oauth.Level{{ACR: session.OneFactorACR}, {ACR: session.TwoFactorACR, SecondFactor: true}}
	return c.Config
}

// Check returns what is wrong with the configuration, on whichever site it is served.
func (c IssuerConfig) Check() error {
	const origin = "https://login.example.com"
	if c.Prefix != "" && (!strings.HasPrefix(c.Prefix, "/") || (IssuerConfig{Prefix: c.Prefix}).at(origin).Check() != nil) {
		return fmt.Errorf("the prefix %q must be a plain path such as /auth, with no final slash", c.Prefix)
	}
	return c.at(origin).Check()
}

func (e *Engine) wireIssuer(ctx context.Context, key secret.Key) (err error) {
	origin := e.config.Sites.Login()
	if origin == "" {
		return nil
	}
	config, host := e.config.Issuer.at(origin), portal.IssuerHost{Portal: e.portal}
	config.Secret, config.Store = key.For("issuer").Tag(), watchedStore{e.state.store.Issuer(), e.state.cache}
	config.Host, config.Pages, config.Address = host, host, host.Address
	config.Audit, config.Logger, config.Now = e.auditIssuer, e.config.Logger, e.config.Now
	e.issuer, err = oauth.New(ctx, config)
	if err == nil {
		e.portal.UseIssuer(e.issuer)
	}
	return err
}

// watchedStore lets the issuer cache tokens, using the store's reports of changes as the
// session cache does.
type watchedStore struct {
	store.Issuer
	cache *session.Cache
}

var _ oauth.TokenWatcher = watchedStore{}

func (s watchedStore) Mark() uint64 { return s.cache.Mark() }

func (s watchedStore) Kept(mark uint64, hash []byte, subject string) bool {
	return s.cache.Unchanged(store.TokenName(hash), mark) && s.cache.Unchanged(subject, mark)
}

func (e *Engine) auditIssuer(ctx context.Context, event oauth.Event) {
	e.audit.Record(ctx, audit.Event{
		Kind: audit.Kind(event.Kind), AccountID: event.Subject, Username: event.Username,
		Address: event.Address, Application: audit.ClientPrefix + event.ClientID, Detail: event.Detail,
	})
}

func (e *Engine) startIssuerJobs(ctx context.Context, jobs *sync.WaitGroup) {
	if e.issuer == nil {
		return
	}
	jobs.Go(func() { e.repeat(ctx, "rotate keys and delete expired tokens", sweepPeriod, e.issuer.Maintain) })
	jobs.Go(func() { e.repeat(ctx, "tell clients of logouts", logoutPeriod, e.deliverLogouts) })
}

func (e *Engine) deliverLogouts(ctx context.Context) error {
	if err := e.state.store.Issuer().ScheduleEndedSessions(ctx, e.config.Now()); err != nil {
		return err
	}
	return e.issuer.DeliverLogouts(ctx)
}
