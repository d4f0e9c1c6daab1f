// Package oauth is an OAuth 2.0 authorization server and OpenID provider, as an
// [http.Handler]. Start with [New].
//
// It logs nobody in itself: a [Host] says who the visitor is and draws the pages.
package oauth

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	codeLife  = time.Minute
	tokenLife = time.Hour

	maxBodyBytes = 64 << 10
)

// Config describes an issuer.
type Config struct {
	// URL is the issuer's identifier, under which its endpoints are served.
	URL string

	Clients []Client
	Store   Store
	Host    Host

	// Sealer encrypts the signing keys in the store.
	Sealer Sealer

	// Logger defaults to [slog.Default], and Now to [time.Now].
	Logger *slog.Logger
	Now    func() time.Time
}

// Issuer serves the endpoints.
type Issuer struct {
	config  Config
	path    string
	clients map[string]*Client
	keys    *keySet
	routes  *http.ServeMux
}

// New returns an issuer, making its first signing key if the store has none.
func New(ctx context.Context, config Config) (*Issuer, error) {
	u, err := url.Parse(config.URL)
	if err != nil || u.Host == "" || u.RawQuery != "" || u.Fragment != "" || strings.HasSuffix(u.Path, "/") {
		return nil, fmt.Errorf("oauth: the issuer %q must be a URL with no query, fragment or final slash", config.URL)
	}
	if config.Store == nil || config.Host == nil || config.Sealer == nil {
		return nil, errors.New("oauth: Store, Host and Sealer are required")
	}
	if config.Logger == nil {
		config.Logger = slog.Default()
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	is := &Issuer{config: config, path: u.Path, clients: map[string]*Client{}, routes: http.NewServeMux()}
	for _, client := range config.Clients {
		if err := client.Check(); err != nil {
			return nil, fmt.Errorf("oauth: client %s: %w", client.ID, err)
		}
		if is.clients[client.ID] != nil {
			return nil, fmt.Errorf("oauth: client %s is defined twice", client.ID)
		}
		is.clients[client.ID] = &client
	}
	if is.keys, err = loadKeys(ctx, config.Store, config.Sealer, config.Now()); err != nil {
		return nil, fmt.Errorf("oauth: signing keys: %w", err)
	}

	is.page("/authorize", is.serveAuthorize, http.MethodGet, http.MethodPost)
	is.page("/consent", is.serveConsent, http.MethodPost)
	is.api("/.well-known/openid-configuration", is.serveDiscovery, http.MethodGet)
	is.api("/jwks", is.serveJWKS, http.MethodGet)
	is.api("/token", is.serveToken, http.MethodPost)
	is.api("/userinfo", is.serveUserinfo, http.MethodGet, http.MethodPost)
	is.routes.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusNotFound, &Error{Code: "not_found", Description: "the issuer has no such endpoint"})
	})
	return is, nil
}

func (is *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Pragma", "no-cache")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
	is.routes.ServeHTTP(w, r)
}

type handler func(w http.ResponseWriter, r *http.Request) error

// page registers an endpoint that a browser visits. It never allows CORS.
func (is *Issuer) page(path string, serve handler, methods ...string) {
	is.routes.HandleFunc(is.path+path, func(w http.ResponseWriter, r *http.Request) {
		if err := serveMethods(w, r, serve, methods); err != nil {
			is.config.Host.ShowError(w, r, is.publicError(r, err))
		}
	})
}

// api registers an endpoint that a client calls. These read no cookies, so any
// origin may call them.
func (is *Issuer) api(path string, serve handler, methods ...string) {
	is.routes.HandleFunc(is.path+path, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		if r.Method == http.MethodOptions {
			w.Header().Set("Access-Control-Allow-Methods", strings.Join(methods, ", "))
			w.Header().Set("Access-Control-Allow-Headers", "Authorization, Content-Type")
			w.WriteHeader(http.StatusNoContent)
			return
		}
		if err := serveMethods(w, r, serve, methods); err != nil {
			public := is.publicError(r, err)
			if public.challenge != "" {
				w.Header().Set("WWW-Authenticate", public.challenge)
			}
			writeJSON(w, public.Status, public)
		}
	})
}

func serveMethods(w http.ResponseWriter, r *http.Request, serve handler, methods []string) error {
	for _, method := range methods {
		if r.Method == method || r.Method == http.MethodHead && method == http.MethodGet {
			return serve(w, r)
		}
	}
	w.Header().Set("Allow", strings.Join(methods, ", "))
	return &Error{Status: http.StatusMethodNotAllowed, Code: invalidRequest, Description: "use " + strings.Join(methods, " or ")}
}
