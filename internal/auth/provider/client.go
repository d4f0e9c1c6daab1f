package provider

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const (
	maxResponseBytes = 1 << 20
	requestTimeout   = 10 * time.Second
)

// NewClient returns a client for one provider. The authorities may be nil.
func NewClient(authorities *x509.CertPool) *http.Client {
	return httpclient.New(httpclient.Options{
		TrustedURLs: true, RootCAs: authorities, Timeout: requestTimeout, MaxHeaderBytes: 10 << 20,
		IdleConnections: 2, IdleTimeout: 90 * time.Second, Gzip: true, HTTP2: true,
		LocalhostSubdomains: true, // plain HTTP is allowed to these names
	})
}

// CheckIssuer returns what is wrong with an issuer's URL.
func CheckIssuer(issuer string) error {
	u, err := url.Parse(issuer)
	if err != nil || u.RawQuery != "" || u.Fragment != "" || u.User != nil || u.String() != issuer || checkTransport(u) != nil {
		return fmt.Errorf("%q is not an issuer; write its https URL exactly as the provider's discovery document has it", issuer)
	}
	return nil
}

func checkTransport(u *url.URL) error {
	if origin, err := site.NewOrigin(u.Scheme, u.Host); err != nil || u.Scheme != "https" && (u.Scheme != "http" || !origin.Loopback()) {
		return fmt.Errorf("%s://%s is neither https nor on this machine", u.Scheme, u.Host)
	}
	return nil
}

// metadata is what we use of a discovery document.
type metadata struct {
	Issuer           string `json:"issuer"`
	AuthorizationURL string `json:"authorization_endpoint"`
	TokenURL         string `json:"token_endpoint"`
	UserinfoURL      string `json:"userinfo_endpoint"`
	KeysURL          string `json:"jwks_uri"`
	PushURL          string `json:"pushed_authorization_request_endpoint"`
	MustPush         flag   `json:"require_pushed_authorization_requests"`
	NamesItself      flag   `json:"authorization_response_iss_parameter_supported"`
}

// flag is true, also if a provider has put that in quotes.
type flag bool

func (f *flag) UnmarshalJSON(text []byte) error {
	*f = strings.Trim(string(text), `"`) == "true"
	return nil
}

func (p *Provider) discover(ctx context.Context) (*metadata, error) {
	return p.metadata.get(p.Now, func() (*metadata, error) {
		var found metadata
		if err := p.getJSON(context.WithoutCancel(ctx), strings.TrimSuffix(p.Issuer, "/")+"/.well-known/openid-configuration", &found); err != nil {
			return nil, p.failed("its discovery document: %w", err)
		}
		if found.Issuer != p.Issuer {
			return nil, p.failed("it calls itself %.200q; write the issuer exactly so, and for one tenant", found.Issuer)
		}
		return &found, nil
	})
}

// reply is a provider's answer to one request.
type reply struct {
	status    int
	mediaType string
	body      []byte
}

// send posts the form, or makes a GET if there is none. The authorization may be empty.
func (p *Provider) send(ctx context.Context, address, authorization string, form url.Values) (reply, error) {
	method := http.MethodGet
	if form != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(form.Encode()))
	if err != nil || address == "" {
		return reply{}, errors.New("the discovery document has no URL for it")
	}
	if err := checkTransport(request.URL); err != nil {
		return reply{}, err
	}
	request.Header.Set("Accept", "application/json, */*;q=0.5")
	if form != nil {
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if authorization != "" {
		request.Header.Set("Authorization", authorization)
	}
	response, err := p.Client.Do(request)
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	r := reply{status: response.StatusCode}
	r.mediaType, _, _ = mime.ParseMediaType(response.Header.Get("Content-Type")) // none is taken for JSON
	r.body, err = io.ReadAll(http.MaxBytesReader(nil, response.Body, maxResponseBytes))
	return r, err
}

func (r reply) succeeded() bool { return r.status/100 == 2 }

// decode reads the body of a success.
func (r reply) decode(into any) error {
	if !r.succeeded() {
		return fmt.Errorf("it answered %d", r.status)
	}
	if json.Unmarshal(bytes.TrimPrefix(r.body, []byte("\ufeff")), into) != nil {
		return errors.New("its answer is not the JSON that the standard describes")
	}
	return nil
}

func (p *Provider) getJSON(ctx context.Context, address string, into any) error {
	r, err := p.send(ctx, address, "", nil)
	if err != nil {
		return err
	}
	return r.decode(into)
}

// oauthError is an answer as in RFC 6749, section 5.2, or a 400 or 401 with any other body.
type oauthError struct {
	status      int
	Code        string `json:"error"`
	Description string `json:"error_description"`
}

func (e *oauthError) Error() string {
	if e.Code == "" && e.status != 0 {
		return fmt.Sprintf("it answered %d", e.status)
	}
	text := fmt.Sprintf("%.64q", e.Code)
	if e.Description != "" {
		text += fmt.Sprintf(" (%.300q)", e.Description)
	}
	return text
}

// blamesClient reports whether it is we who were turned down, and not the code or token.
func (e *oauthError) blamesClient() bool {
	return e.status == http.StatusUnauthorized || e.Code == "invalid_client" || e.Code == "unauthorized_client"
}

// post sends a form as our client. Discovery does not tell how one client must show its
// secret, so the other way is tried too, but only if the provider has not looked at the
// rest: a code that comes twice makes it revoke the login.
func (p *Provider) post(ctx context.Context, address string, form url.Values, into any) error {
	inBody := p.ClientSecret == "" || p.secretInBody.Load()
	err := p.postAs(ctx, address, form, inBody, into)
	failure, ok := errors.AsType[*oauthError](err)
	if !ok || p.ClientSecret == "" {
		return err
	}
	// If the body lacks the client's id or secret, LinkedIn calls the request invalid, and
	// Twitch gives no code.
	mayWantBody := !inBody && (failure.Code == "invalid_request" || failure.Code == "")
	if !failure.blamesClient() && !mayWantBody {
		return err
	}
	second := p.postAs(ctx, address, form, !inBody, into)
	if second == nil {
		p.secretInBody.Store(!inBody)
	} else if again, ok := errors.AsType[*oauthError](second); ok && again.blamesClient() {
		return err
	}
	return second
}

func (p *Provider) postAs(ctx context.Context, address string, form url.Values, inBody bool, into any) error {
	form, authorization := maps.Clone(form), ""
	if !inBody {
		authorization = "Basic " + base64.StdEncoding.EncodeToString([]byte(url.QueryEscape(p.ClientID)+":"+url.QueryEscape(p.ClientSecret)))
	} else {
		form.Set("client_id", p.ClientID)
		if p.ClientSecret != "" {
			form.Set("client_secret", p.ClientSecret)
		}
	}
	r, err := p.send(ctx, address, authorization, form)
	if err != nil {
		return err
	}
	failure := &oauthError{status: r.status}
	_ = json.Unmarshal(r.body, failure) // any other body has no code
	if failure.Code == "" && r.status != http.StatusBadRequest && r.status != http.StatusUnauthorized {
		return r.decode(into)
	}
	// A description may quote what we sent.
	for _, sent := range []string{p.ClientSecret, form.Get("code"), form.Get("code_verifier"), form.Get("refresh_token")} {
		if sent != "" && strings.Contains(failure.Description, sent) {
			failure.Description = "left out, since it repeats a secret"
		}
	}
	return failure
}
