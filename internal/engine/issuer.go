package engine

import (
	"context"
	"net/http"
	"strings"
	"sync"

	"github.com/gatehouse-auth/gatehouse/internal/portal"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const issuerPath = "/oauth2"

// IssuerConfig is the issuer's part of a configuration.
type IssuerConfig struct {
	Clients []oauth.Client
}

// issuerSide is the issuer within an engine. It is empty without a login site.
type issuerSide struct{ *oauth.Issuer }

func (e *Engine) wireIssuer(ctx context.Context, key secret.Key) (err error) {
	origin := e.config.Sites.Login()
	if origin == "" {
		return nil
	}
	e.issuer.Issuer, err = oauth.New(ctx, oauth.Config{
		URL: string(origin) + issuerPath, Clients: e.config.Issuer.Clients, Store: e.state.store, Host: portal.IssuerHost{Portal: e.portal},
		Sealer: key.For("signing keys"), Logger: e.config.Logger, Now: e.config.Now,
	})
	return err
}

// serves reports whether a path of the login site is the issuer's.
func (issuerSide) serves(path string) bool { return strings.HasPrefix(path, issuerPath+"/") }

func (is issuerSide) serve(w http.ResponseWriter, r *http.Request, visit *site.Visit) {
	is.ServeHTTP(w, portal.WithVisit(r, visit))
}

func (e *Engine) startIssuerJobs(ctx context.Context, jobs *sync.WaitGroup) {
	jobs.Go(func() {
		e.repeat(ctx, "delete expired grants", sweepPeriod, func(ctx context.Context) error {
			return e.state.store.SweepGrants(ctx, e.config.Now())
		})
	})
}
