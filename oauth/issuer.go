// Package oauth is an OAuth 2.0 authorization server and OpenID provider, as an
// [http.Handler]. Start with [New] and its example.
//
// It logs nobody in itself: a [Host] says who the user is. A [Store] keeps its
// state, [Pages] draw what people see, and [Hooks] change what it issues.
//
// To read the code, follow a browser from authorize.go through consent.go, and a
// client from token.go. Both work on the grant in grant.go.
package oauth

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/oauth/internal/fetch"
	"github.com/gatehouse-auth/gatehouse/oauth/internal/keyring"
)

const (
	discoveryPath           = "/.well-known/openid-configuration"
	metadataPath            = "/.well-known/oauth-authorization-server"
	jwksPath                = "/jwks"
	authorizePath           = "/authorize"
	continuePath            = "/authorize/continue"
	cancelPath              = "/authorize/cancel"
	consentPath             = "/consent"
	pushPath                = "/par"
	tokenPath               = "/token"
	userinfoPath            = "/userinfo"
	introspectionPath       = "/introspection"
	revocationPath          = "/revocation"
	deviceAuthorizationPath = "/device_authorization"
	devicePath              = "/device"
	logoutPath              = "/logout"
	confirmPath             = "/logout/confirm"
	registerPath            = "/register"
)

// Issuer serves the endpoints. Any number of them may share a store.
type Issuer struct {
	*settings
	key    secret.Key
	keys   *keyring.Ring
	routes *http.ServeMux

	admission  *admission
	clientAuth *clientAuthenticator
	clients    *clientRegistry
	consents   *consentRecords
	hooks      *hookRunner
	jwts       *jwtCodec
	minter     *minter
	report     *reporter
	tokens     *tokenRecords
	values     *valueRecords
	verifier   *tokenVerifier

	// These limit, by address, the requests that need no credentials. polls limits by
	// device.
	devices, guesses, registrations, polls limiter

	// allRegistrations bounds what many addresses together can put into the audit trail.
	allRegistrations limiter
}

// New returns an issuer, making the keys that the store lacks. The caller runs
// [Issuer.Maintain] and [Issuer.DeliverLogouts].
func New(ctx context.Context, config Config) (*Issuer, error) {
	s, err := newSettings(config)
	if err != nil {
		return nil, fmt.Errorf("oauth: %w", err)
	}
	config = s.config
	if config.Store == nil || config.Host == nil || len(config.Secret) < 32 {
		return nil, errors.New("oauth: Store, Host and a Secret of 32 characters or more are required")
	}
	if _, ok := config.Host.(PasswordChecker); !ok && slices.Contains(config.GrantTypes, GrantPassword) {
		return nil, errors.New("oauth: the password grant needs a Host that is a PasswordChecker")
	}
	key := secret.NewKey(config.Secret)
	is := &Issuer{
		settings: s, key: key, routes: http.NewServeMux(),
		devices:          limiter{limit: 120, window: deviceLife},
		guesses:          limiter{limit: 10, window: 5 * time.Minute},
		registrations:    limiter{limit: 60, window: time.Hour},
		allRegistrations: limiter{limit: 2000, window: time.Hour},
		polls:            limiter{limit: 1, window: pollInterval - time.Second},
	}
	is.keys, err = keyring.Open(ctx, keyring.Config{
		Store: config.Store, Key: key.For("keys"), Now: config.Now, Certificate: config.Keys.Certificate,
		Algorithms: slices.Concat(config.Keys.Signing, config.Keys.Encryption), Period: config.Keys.RotateEvery, Lead: config.Keys.PublishAhead,
	})
	if err != nil {
		return nil, fmt.Errorf("oauth: keys: %w", err)
	}
	is.addParts(key)
	is.addRoutes()
	return is, nil
}

// addParts makes the parts of the issuer. Each uses only those that are made before it.
func (is *Issuer) addParts(key secret.Key) {
	s, config := is.settings, &is.config
	report := &reporter{settings: s}
	hooks := &hookRunner{settings: s}
	values := &valueRecords{settings: s, key: key}
	tokens := &tokenRecords{settings: s, key: key.For("token"), cache: newTokenCache(config.Store)}
	consents := &consentRecords{settings: s, report: report}
	admission := &admission{settings: s, hooks: hooks, report: report}
	clients := &clientRegistry{
		settings: s, key: key, tokens: tokens,
		trusted: fetch.New(config.RootCAs), public: fetch.NewPublic(config.RootCAs, config.AllowedNetworks),
	}
	clientAuth := &clientAuthenticator{
		settings: s, clients: clients, values: values,
		wrongSecrets: limiter{limit: 60, window: time.Minute},
		starts:       limiter{limit: 120, window: time.Minute},
	}
	jwts := &jwtCodec{settings: s, keys: is.keys, clients: clients}
	minter := &minter{settings: s, key: key, hooks: hooks, jwts: jwts, tokens: tokens}
	is.report, is.tokens, is.consents, is.clients, is.jwts = report, tokens, consents, clients, jwts
	is.hooks, is.values, is.admission, is.clientAuth, is.minter = hooks, values, admission, clientAuth, minter

	is.verifier = &tokenVerifier{settings: s, admission: admission, clientAuth: clientAuth, clients: clients, jwts: jwts, tokens: tokens}
}

func (is *Issuer) addRoutes() {
	const get, post = http.MethodGet, http.MethodPost
	is.page(authorizePath, is.serveAuthorize, get, post)
	is.page(continuePath, is.serveContinue, get)
	is.page(cancelPath, is.serveCancel, get)
	is.page(consentPath, is.serveConsent, post)
	is.page(logoutPath, is.serveLogout, get, post)
	is.page(confirmPath, is.serveLogoutConfirmation, post)

	for _, path := range union([]string{is.path + discoveryPath, is.path + metadataPath, metadataPath + is.path}) {
		is.routes.Handle(path, anyOrigin(is.api(is.serveMetadata, get), get))
	}
	is.open(jwksPath, is.serveJWKS, get)
	is.open(tokenPath, is.serveToken, post)
	is.open(pushPath, is.servePush, post)
	is.open(userinfoPath, is.verifier.serveUserinfo, get, post)
	is.open(revocationPath, is.verifier.serveRevocation, post)
	is.routes.Handle(is.path+introspectionPath, is.api(is.verifier.serveIntrospection, post))

	if slices.Contains(is.config.GrantTypes, GrantDevice) {
		is.open(deviceAuthorizationPath, is.serveDeviceAuthorization, post)
		is.page(devicePath, is.serveDevicePage, get, post)
	}
	if is.config.Registration != nil {
		is.open(registerPath, is.serveRegister, post)
		is.open(registerPath+"/{id}", is.serveRegistered, get, http.MethodPut, http.MethodDelete)
	}
	is.routes.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		_ = writeJSON(w, http.StatusNotFound, refuse("not_found", "the issuer has no such endpoint, or it is turned off"))
	})
}

// ServeHTTP answers at the paths for which [Issuer.Serves] holds.
func (is *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Pragma", "no-cache")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
	is.routes.ServeHTTP(w, r)
}

// Maintain rotates the keys that are due, and deletes what has expired. Call it
// every few minutes, on any nodes.
func (is *Issuer) Maintain(ctx context.Context) error {
	is.clients.forgetOldKeySets()
	return errors.Join(is.maintainKeys(ctx), is.dropUnusedRegistrations(ctx), is.config.Store.DeleteExpired(ctx, is.config.Now()))
}

type handler func(w http.ResponseWriter, r *http.Request) error

// page registers an endpoint that a browser visits. It never allows CORS.
func (is *Issuer) page(path string, serve handler, methods ...string) {
	is.routes.HandleFunc(is.path+path, func(w http.ResponseWriter, r *http.Request) {
		if err := serveMethods(w, r, serve, methods); err != nil {
			is.report.showError(w, r, err)
		}
	})
}

// open registers an endpoint that a client calls, perhaps from a browser. These
// read no cookies, so any origin may call them.
func (is *Issuer) open(path string, serve handler, methods ...string) {
	is.routes.Handle(is.path+path, anyOrigin(is.api(serve, methods...), methods...))
}

func anyOrigin(next http.HandlerFunc, methods ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		if r.Method != http.MethodOptions {
			w.Header().Set("Access-Control-Expose-Headers", "WWW-Authenticate")
			next(w, r)
			return
		}
		w.Header().Set("Access-Control-Allow-Methods", strings.Join(methods, ", "))
		w.Header().Set("Access-Control-Allow-Headers", "Authorization, Content-Type, *")
		w.Header().Set("Access-Control-Max-Age", "3600")
		w.WriteHeader(http.StatusNoContent)
	}
}

func (is *Issuer) api(serve handler, methods ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodHead && slices.Contains(methods, http.MethodGet) {
			r = r.Clone(r.Context())
			r.Method = http.MethodGet
		}
		if err := serveMethods(w, r, serve, methods); err != nil {
			public := is.report.publicError(r, err)
			// Send no Basic challenge to a client that sent no Authorization header. It would
			// report the challenge in place of the error.
			if public.challenge != "" && (r.Header.Get("Authorization") != "" || !strings.HasPrefix(public.challenge, "Basic")) {
				w.Header().Set("WWW-Authenticate", public.challenge)
			}
			_ = writeJSON(w, public.status, public) // two strings always encode
		}
	}
}

func serveMethods(w http.ResponseWriter, r *http.Request, serve handler, methods []string) error {
	if slices.Contains(methods, r.Method) {
		return serve(w, r)
	}
	w.Header().Set("Allow", strings.Join(methods, ", "))
	return refuse(invalidRequest, "use %s", strings.Join(methods, " or ")).withStatus(http.StatusMethodNotAllowed)
}
