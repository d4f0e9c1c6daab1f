// Package oauth is an OAuth 2.0 authorization server and OpenID provider, as an
// [http.Handler]. Start with [New] and its example.
//
// It logs nobody in itself: a [Host] says who the user is. A [Store] keeps its
// state, [Pages] draw what people see, and [Hooks] change what it issues.
//
// To read the code, start in issuer.go, where addParts makes one type for each job and
// addRoutes gives them their paths. Then follow a browser through the authorizer in
// authorize.go, a client through the tokenEndpoint in token.go, and a token that comes
// back through the tokenVerifier in verify.go. All three work on the grant in grant.go,
// and ask the admission in admit.go whether the user may use the client.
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
	keys   *keyring.Ring
	routes *http.ServeMux

	// The routes and the exported methods call these parts. No part calls the Issuer.
	authorizer    *authorizer
	clients       *clientRegistry
	consents      *consentRecords
	devices       *deviceRequests
	jwts          *jwtCodec
	logouts       *logoutEndpoint
	registrar     *registrar
	report        *reporter
	requests      *requestReader
	tokenEndpoint *tokenEndpoint
	tokens        *tokenRecords
	verifier      *tokenVerifier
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
	is := &Issuer{settings: s, routes: http.NewServeMux()}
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
	requests := &requestReader{settings: s, key: key, clientAuth: clientAuth, clients: clients, jwts: jwts, values: values}
	devices := &deviceRequests{
		settings: s, key: key, clientAuth: clientAuth, clients: clients, report: report, requests: requests, tokens: tokens, values: values,
		starts:  limiter{limit: 120, window: deviceLife},
		guesses: limiter{limit: 10, window: 5 * time.Minute},
	}
	is.clients, is.consents, is.devices, is.jwts = clients, consents, devices, jwts
	is.report, is.requests, is.tokens = report, requests, tokens

	is.authorizer = &authorizer{
		settings: s, key: key, admission: admission, clients: clients, consents: consents, devices: devices,
		hooks: hooks, minter: minter, report: report, requests: requests, tokens: tokens, values: values,
	}
	is.tokenEndpoint = &tokenEndpoint{
		settings: s, key: key, admission: admission, clientAuth: clientAuth, consents: consents,
		hooks: hooks, minter: minter, report: report, tokens: tokens, values: values,
		polls: limiter{limit: 1, window: pollInterval - time.Second},
	}
	is.verifier = &tokenVerifier{settings: s, admission: admission, clientAuth: clientAuth, clients: clients, jwts: jwts, tokens: tokens}
	is.logouts = &logoutEndpoint{settings: s, key: key, clients: clients, jwts: jwts, report: report}
	is.registrar = &registrar{
		settings: s, clients: clients, report: report,
		registrations:    limiter{limit: 60, window: time.Hour},
		allRegistrations: limiter{limit: 2000, window: time.Hour},
	}
}

func (is *Issuer) addRoutes() {
	const get, post = http.MethodGet, http.MethodPost
	is.page(authorizePath, is.authorizer.serveAuthorize, get, post)
	is.page(continuePath, is.authorizer.serveContinue, get)
	is.page(cancelPath, is.authorizer.serveCancel, get)
	is.page(consentPath, is.authorizer.serveConsent, post)
	is.page(logoutPath, is.logouts.serveLogout, get, post)
	is.page(confirmPath, is.logouts.serveLogoutConfirmation, post)

	for _, path := range union([]string{is.path + discoveryPath, is.path + metadataPath, metadataPath + is.path}) {
		is.routes.Handle(path, anyOrigin(is.api(is.serveMetadata, get), get))
	}
	is.open(jwksPath, is.serveJWKS, get)
	is.open(tokenPath, is.tokenEndpoint.serveToken, post)
	is.open(pushPath, is.requests.servePush, post)
	is.open(userinfoPath, is.verifier.serveUserinfo, get, post)
	is.open(revocationPath, is.verifier.serveRevocation, post)
	is.routes.Handle(is.path+introspectionPath, is.api(is.verifier.serveIntrospection, post))

	if slices.Contains(is.config.GrantTypes, GrantDevice) {
		is.open(deviceAuthorizationPath, is.devices.serveDeviceAuthorization, post)
		is.page(devicePath, is.authorizer.serveDevicePage, get, post)
	}
	if is.config.Registration != nil {
		is.open(registerPath, is.registrar.serveRegister, post)
		is.open(registerPath+"/{id}", is.registrar.serveRegistered, get, http.MethodPut, http.MethodDelete)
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
	return errors.Join(is.maintainKeys(ctx), is.registrar.dropUnused(ctx), is.config.Store.DeleteExpired(ctx, is.config.Now()))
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
