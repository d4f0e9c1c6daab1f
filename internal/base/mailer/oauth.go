package mailer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

// renewBefore is how long before its expiry a token is no longer used.
const renewBefore = 5 * time.Minute

// OAuth says how to get the access tokens for AUTH XOAUTH2.
type OAuth struct {
	// Service is microsoft, google or empty. It sets the defaults of TokenURL and Scope.
	Service string

	// Tenant is the id or domain of a Microsoft 365 organisation.
	Tenant string

	ClientID, ClientSecret string

	// RefreshToken, if set, is traded for the tokens. Otherwise the client's credentials are.
	RefreshToken string

	TokenURL, Scope string
}

var tenantName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9.-]*$`)

func (o OAuth) withDefaults() (OAuth, error) {
	if o.Tenant != "" && o.Service != "microsoft" {
		return o, errors.New("tenant is only for oauth microsoft")
	}
	switch o.Service {
	case "microsoft":
		shared := slices.Contains([]string{"common", "organizations", "consumers"}, strings.ToLower(o.Tenant))
		if o.TokenURL == "" && (!tenantName.MatchString(o.Tenant) || shared && o.RefreshToken == "") {
			return o, errors.New("tenant must be your organisation's directory id, or its domain, such as example.onmicrosoft.com")
		}
		o.TokenURL = cmp.Or(o.TokenURL, "https://login.microsoftonline.com/"+o.Tenant+"/oauth2/v2.0/token")
		if o.RefreshToken == "" {
			o.Scope = cmp.Or(o.Scope, "https://outlook.office365.com/.default")
		}
	case "google":
		if o.RefreshToken == "" {
			return o, errors.New("google needs a refresh_token, for the scope https://mail.google.com/")
		}
		o.TokenURL = cmp.Or(o.TokenURL, "https://oauth2.googleapis.com/token")
	case "":
	default:
		return o, fmt.Errorf("%q is unknown; write microsoft or google, or neither and set token_url", o.Service)
	}
	return o, nil
}

// tokenSource fetches a token when one is needed, and keeps it until shortly before it expires.
type tokenSource struct {
	client *http.Client
	now    func() time.Time
	latest atomic.Pointer[oauth2.Token]

	// turn allows one request at a time. It also protects config, whose refresh token changes.
	turn   chan struct{}
	config OAuth
}

func newTokenSource(config Config) (*tokenSource, error) {
	o, err := config.OAuth.withDefaults()
	if err != nil {
		return nil, err
	}
	u, err := url.Parse(o.TokenURL)
	switch {
	case err != nil || u.Hostname() == "" || u.User != nil || u.Scheme != "https" && (u.Scheme != "http" || !loopback.Is(u.Hostname())):
		return nil, errors.New("token_url must be an https:// URL; or write oauth microsoft or oauth google")
	case o.ClientID == "" || o.ClientSecret == "":
		return nil, errors.New("set client_id and client_secret")
	case o.Scope != "" && o.RefreshToken != "":
		return nil, errors.New("a refresh_token has its scope already; remove scope")
	}
	return &tokenSource{
		config: o, now: time.Now, turn: make(chan struct{}, 1),
		client: httpclient.New(httpclient.Options{TrustedURLs: true, RootCAs: config.RootCAs, Timeout: config.Timeout}),
	}, nil
}

// get also reports whether the token was fetched for this call.
func (s *tokenSource) get(ctx context.Context) (accessToken string, isNew bool, _ error) {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return "", false, tokenFailure(ctx.Err())
	}
	// A token that names no expiry is used once.
	if token := s.latest.Load(); token != nil && s.now().Add(renewBefore).Before(token.Expiry) {
		return token.AccessToken, false, nil
	}
	token, err := s.fetch(context.WithValue(ctx, oauth2.HTTPClient, s.client))
	if err != nil {
		return "", false, tokenFailure(err)
	}
	s.latest.Store(token)
	return token.AccessToken, true, nil
}

// forget drops a token, unless it has been replaced already.
func (s *tokenSource) forget(accessToken string) {
	if token := s.latest.Load(); token != nil && token.AccessToken == accessToken {
		s.latest.CompareAndSwap(token, nil)
	}
}

func (s *tokenSource) fetch(ctx context.Context) (*oauth2.Token, error) {
	o := &s.config
	if o.RefreshToken == "" {
		grant := clientcredentials.Config{
			ClientID: o.ClientID, ClientSecret: o.ClientSecret, TokenURL: o.TokenURL, Scopes: strings.Fields(o.Scope), AuthStyle: oauth2.AuthStyleInParams,
		}
		return grant.Token(ctx)
	}
	grant := oauth2.Config{ClientID: o.ClientID, ClientSecret: o.ClientSecret, Endpoint: oauth2.Endpoint{TokenURL: o.TokenURL, AuthStyle: oauth2.AuthStyleInParams}}
	token, err := grant.TokenSource(ctx, &oauth2.Token{RefreshToken: o.RefreshToken}).Token()
	if err == nil {
		o.RefreshToken = cmp.Or(token.RefreshToken, o.RefreshToken)
	}
	return token, err
}

// tokenHints explain the errors of RFC 6749, section 5.2, then those of Microsoft Entra.
var tokenHints = map[string]string{
	"invalid_request":        "check tenant and token_url",
	"invalid_client":         "check client_id and client_secret",
	"invalid_grant":          "the refresh_token has expired or been revoked; get a new one",
	"invalid_scope":          "check scope",
	"unauthorized_client":    "check client_id, and that the client may use this grant",
	"unsupported_grant_type": "the service may need a refresh_token",

	"AADSTS90002":   "there is no such tenant",
	"AADSTS700016":  "the tenant has no application with that client_id",
	"AADSTS7000215": "client_secret is wrong; use the secret's value, not its id",
	"AADSTS7000222": "client_secret has expired; make a new one",
}

var entraCode = regexp.MustCompile(`^AADSTS[0-9]{5,8}\b`)

// tokenFailure repeats only the codes of a refusal, since its wording may echo the request.
func tokenFailure(err error) error {
	refusal, answered := errors.AsType[*oauth2.RetrieveError](err)
	if !answered {
		return httpclient.WithoutSecrets("token endpoint", err)
	}
	text := fmt.Sprintf("the token endpoint refused with HTTP %d", refusal.Response.StatusCode)
	standard, entra := tokenHints[refusal.ErrorCode], entraCode.FindString(refusal.ErrorDescription)
	if standard != "" {
		text += ", " + refusal.ErrorCode
	}
	if entra != "" {
		text += ", " + entra
	}
	if hint := cmp.Or(tokenHints[entra], standard); hint != "" {
		text += ": " + hint
	}
	return errors.New(text)
}
