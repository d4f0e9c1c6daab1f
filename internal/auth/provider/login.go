package provider

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	// Many providers say when they asked the user only if they are given a max_age.
	anyAge = 30 * 24 * time.Hour

	// A need this strict is also put as prompt=login, which more providers heed.
	strictAge = time.Hour
)

// ErrPush means that the provider may want this client's requests pushed (RFC 9126),
// which its discovery document does not tell. Begin again with [Wish.Push].
var ErrPush = errors.New("the provider turned down a request that was not pushed")

// Wish is what a login at the provider is asked for.
type Wish struct {
	RedirectURI string `json:"redirect_uri"`

	// The provider is told to ask the user afresh unless it has done so since this time,
	// which may be zero.
	Since time.Time `json:"since,omitzero"`

	Push bool `json:"push,omitempty"`
}

// LoginState is what a login at the provider must remember. The browser keeps it, sealed.
type LoginState struct {
	Wish
	Provider string `json:"provider"`
	State    string `json:"state"`
	Nonce    string `json:"nonce"`
	Verifier string `json:"verifier"`
}

// LoginURL returns where to send a browser.
func (p *Provider) LoginURL(ctx context.Context, wish Wish) (string, LoginState, error) {
	found, err := p.discover(ctx)
	if err != nil {
		return "", LoginState{}, err
	}
	link, err := url.Parse(found.AuthorizationURL)
	if err != nil || checkTransport(link) != nil {
		return "", LoginState{}, p.failed("its authorization endpoint is not an https URL")
	}
	wish.Push = wish.Push || bool(found.MustPush)
	login := LoginState{wish, p.Name, secret.NewToken(), secret.NewToken(), oauth2.GenerateVerifier()}
	parameters := p.parameters(login)
	if wish.Push {
		var pushed struct {
			URI string `json:"request_uri"`
		}
		if err := p.post(ctx, found.PushURL, parameters, &pushed); err != nil {
			return "", LoginState{}, p.failed("pushing the request: %w", err)
		}
		parameters = url.Values{"client_id": {p.ClientID}, "request_uri": {pushed.URI}}
	}
	query := link.Query()
	maps.Copy(query, parameters)
	link.RawQuery = query.Encode()
	return link.String(), login, nil
}

func (p *Provider) parameters(login LoginState) url.Values {
	vendor, scopes := p.preset(), p.scopes()
	maxAge := max(min(p.Now().Sub(login.Since), anyAge), 0)
	parameters := url.Values{
		"response_type": {"code"}, "client_id": {p.ClientID}, "redirect_uri": {login.RedirectURI}, "scope": {strings.Join(scopes, " ")},
		"state": {login.State}, "nonce": {login.Nonce}, "max_age": {strconv.Itoa(int(maxAge.Seconds()))},
		"code_challenge": {oauth2.S256ChallengeFromVerifier(login.Verifier)}, "code_challenge_method": {"S256"},
	}
	var prompts []string
	if maxAge < strictAge {
		prompts = append(prompts, cmp.Or(vendor.freshPrompt, "login"))
	}
	// OpenID Connect Core, section 11.
	if slices.Contains(scopes, offlineAccess) && !vendor.offlineWithoutConsent {
		prompts = append(prompts, "consent")
	}
	if !p.NoRefresh {
		maps.Copy(parameters, vendor.offlineParameters)
	}
	prompts = append(prompts, parameters["prompt"]...)
	if len(prompts) > 0 {
		parameters.Set("prompt", strings.Join(prompts, " "))
	}
	return parameters
}

// Redeem returns the user in a provider's answer to a login.
func (p *Provider) Redeem(ctx context.Context, login LoginState, answer url.Values) (Vouched, error) {
	found, err := p.discover(ctx)
	if err != nil {
		return Vouched{}, err
	}
	if err := p.checkAnswer(found, login, answer); err != nil {
		return Vouched{}, err
	}
	var got tokens
	err = p.post(ctx, found.TokenURL, url.Values{
		"grant_type": {"authorization_code"}, "code": {answer.Get("code")}, "redirect_uri": {login.RedirectURI}, "code_verifier": {login.Verifier},
	}, &got)
	switch failure, ok := errors.AsType[*oauthError](err); {
	case ok && failure.Code == "invalid_grant":
		return Vouched{}, refuse("the provider did not accept the code: %v", failure)
	case ok:
		return Vouched{}, p.failed("its token endpoint: %w; check client_id and client_secret", failure)
	case err != nil:
		return Vouched{}, p.failed("its token endpoint: %w", err)
	}

	told := Statement{Issuer: p.Issuer, Asked: p.scopes(), Granted: got.scope()}
	told.Token, err = p.verifyIDToken(ctx, got.IDToken)
	loggedIn := told.Token.moment("auth_time")
	switch {
	case err != nil:
		return Vouched{}, err
	case !secret.Equal(told.Token.text("nonce"), login.Nonce):
		return Vouched{}, refuse("the ID token is not from this login")
	case !loggedIn.IsZero() && loggedIn.Add(clockSkew).Before(login.Since):
		return Vouched{}, refuse("the provider did not ask the user again")
	}
	if err := p.complete(ctx, found, &told, got); err != nil {
		return Vouched{}, err
	}
	vouched, err := p.vouchFor(told)
	if err != nil {
		return Vouched{}, err
	}
	if at := vouched.Proof.At; !at.IsZero() && at.Before(login.Since) {
		vouched.Proof = p.proof(told.claims(), login.Since) // or a slow clock would send the user round again
	}
	told.CountedFactor = len(vouched.Proof.Factors) > 0
	if !p.NoRefresh {
		told.RefreshToken = got.RefreshToken
	}
	vouched.Statement = &told
	return vouched, nil
}

func (p *Provider) checkAnswer(found *metadata, login LoginState, answer url.Values) error {
	failure := &oauthError{Code: answer.Get("error"), Description: answer.Get("error_description")}
	switch {
	case !secret.Equal(answer.Get("state"), login.State):
		return refuse("the answer is not to this browser's request")
	case answer.Has("iss") && answer.Get("iss") != p.Issuer:
		return refuse("the answer is from another issuer")
	case failure.Code == "invalid_request" && !login.Push && found.PushURL != "":
		return ErrPush
	case answer.Has("error"):
		return delegate.Refuse(delegate.LoginAborted, "the provider answered %v", failure)
	case !answer.Has("iss") && bool(found.NamesItself): // RFC 9207, section 2.4
		return refuse("the answer has no iss, although the provider says that it sends one")
	}
	return nil
}

func (p *Provider) verifyIDToken(ctx context.Context, raw string) (claims, error) {
	said, err := p.verify(ctx, raw, oidc.Config{ClientID: p.ClientID})
	if err == nil && (len(said.texts("aud")) > 1 || said["azp"] != nil) && said.text("azp") != p.ClientID {
		return nil, refuse("the ID token was issued to another client")
	}
	return said, err
}

// refresh asks for new tokens. The statement has the next refresh token even with an
// error, and must be stored: the provider may have retired the last one.
func (p *Provider) refresh(ctx context.Context, told Statement) (Statement, error) {
	found, err := p.discover(ctx)
	if err != nil {
		return told, err
	}
	var got tokens
	err = p.post(ctx, found.TokenURL, url.Values{"grant_type": {"refresh_token"}, "refresh_token": {told.RefreshToken}}, &got)
	switch failure, ok := errors.AsType[*oauthError](err); {
	case ok && endsLogin(failure):
		return told, delegate.Refuse(delegate.LoginTimeout, "the provider has ended the login: %v", failure)
	case ok && (failure.blamesClient() || failure.Code == "unsupported_grant_type"):
		return told, p.failed("refreshing a login: %w; check client_secret, and allow the client to use refresh tokens or write no_refresh", failure)
	case err != nil:
		return told, p.failed("refreshing a login: %w", err)
	case got.AccessToken == "" && got.IDToken == "":
		return told, p.failed("refreshing a login: its answer has no token")
	}
	told.RefreshToken = cmp.Or(got.RefreshToken, told.RefreshToken)

	next := told
	next.Granted = cmp.Or(got.scope(), told.Granted)
	if got.IDToken != "" {
		next.Token, err = p.verifyIDToken(ctx, got.IDToken)
		if err == nil && next.Token.text("sub") != told.Token.text("sub") {
			err = refuse("the new ID token is about another user")
		}
	}
	if err == nil {
		err = p.complete(ctx, found, &next, got)
	}
	if errors.Is(err, errUnknownKey) {
		// The answer came straight from the provider, so our copy of its keys is behind.
		return told, p.failed("refreshing a login: it signs with a key that it has not published yet")
	} else if err != nil {
		return told, err
	}
	return next, nil
}

// endsLogin reports whether a refresh failed because of the user or their token. Providers
// have many codes for that, such as Entra's interaction_required and Dex's invalid_request.
func endsLogin(failure *oauthError) bool {
	if strings.HasPrefix(failure.Description, "AADSTS50196") {
		return false // Entra's invalid_grant for too many refreshes in a short time
	}
	passing := []string{"", "server_error", "temporarily_unavailable", "slow_down", "unsupported_grant_type"}
	refused := failure.status == http.StatusBadRequest || failure.status == http.StatusForbidden
	return failure.Code == "invalid_grant" || refused && !failure.blamesClient() && !slices.Contains(passing, failure.Code)
}
