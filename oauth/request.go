package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

var responseModes = []string{"query", "fragment", "form_post"}

// reply says where and how a response is sent to a client. One is made only for a
// registered redirect URI.
type reply struct {
	URI   string `json:"uri"`
	Mode  string `json:"mode"`
	State string `json:"state,omitempty"`
}

// newReply checks what must be right before even an error can be sent back.
func newReply(c *client, values url.Values) (reply, error) {
	to := reply{URI: values.Get("redirect_uri"), Mode: values.Get("response_mode"), State: values.Get("state")}
	if to.URI == "" && len(c.RedirectURIs) == 1 && !slices.Contains(strings.Fields(values.Get("scope")), scopeOpenID) {
		to.URI = c.RedirectURIs[0] // as OAuth allows, and OpenID Connect does not
	}
	switch {
	case to.URI == "":
		return reply{}, refuse(invalidRequest, "the request has no redirect_uri")
	case !isRegistered(c.RedirectURIs, to.URI):
		return reply{}, refuse(invalidRequest, "this redirect_uri is not registered for the client %s: %s", c.ID, to.URI)
	case len(to.State) > maxKeptBytes:
		return reply{}, refuse(invalidRequest, "the parameters are longer than %d bytes", maxKeptBytes)
	}
	// A token must never be in a query, which is logged.
	if hasToken := strings.Contains(values.Get("response_type"), "token"); hasToken && to.Mode != "form_post" {
		to.Mode = "fragment"
	} else if !slices.Contains(responseModes, to.Mode) {
		to.Mode = "query"
	}
	return to, nil
}

// requestReader turns an authorization request into a flow, whether it comes as parameters,
// in a request object, or pushed beforehand.
type requestReader struct {
	*settings
	key        secret.Key
	clientAuth *clientAuthenticator
	clients    *clientRegistry
	jwts       *jwtCodec
	values     *valueRecords
}

// newFlow reads an authorization request.
func (rr *requestReader) newFlow(ctx context.Context, c *client, to reply, values url.Values) (*flow, error) {
	response := sortedWords(values.Get("response_type"))
	switch mode := values.Get("response_mode"); {
	case response == "":
		return nil, refuse(invalidRequest, "response_type is missing")
	case !slices.Contains(rr.config.ResponseTypes, response):
		return nil, refuse("unsupported_response_type", "the response type %s is not turned on", response)
	case !slices.Contains(c.ResponseTypes, response) || !slices.Contains(rr.responsesOpenTo(c), response):
		return nil, refuse(unauthorized, "the client %s may not use the response type %s", c.ID, response)
	case mode != "" && mode != to.Mode:
		return nil, refuse(invalidRequest, "response_mode must be fragment, form_post or, for a code alone, query")
	}
	d, err := rr.newAuthorization(c, grantsBehind([]string{response})[0], values)
	if err != nil {
		return nil, err
	}
	f := &flow{Grant: d.grant, Reply: to, authorization: d}
	switch {
	case len(d.grant.Scopes) == 0:
		return nil, refuse(invalidScope, "scope is missing, or has none that the client may ask for")
	case f.asksFor("id_token") && !d.grant.has(scopeOpenID):
		return nil, refuse(invalidScope, "an ID token needs the scope openid")
	case f.asksFor("id_token") && values.Get("nonce") == "":
		return nil, refuse(invalidRequest, "nonce is needed when the response holds an ID token")
	case f.prompted("none") && len(strings.Fields(values.Get("prompt"))) > 1:
		return nil, refuse(invalidRequest, "prompt=none cannot be combined with another value")
	}
	if f.asksFor("code") {
		if err := rr.checkChallenge(c, values); err != nil {
			return nil, err
		}
	}
	return f, rr.readDemands(ctx, f, values)
}

func (s *settings) checkChallenge(c *client, values url.Values) error {
	challenge, method := values.Get("code_challenge"), values.Get("code_challenge_method")
	switch none := challenge == "" && method == ""; {
	case none && c.Type == Public:
		return refuse(invalidRequest, "the public client %s must use PKCE", c.ID)
	case none && (c.RequirePKCE || s.config.RequirePKCE):
		return refuse(invalidRequest, "the client %s must use PKCE, because require_pkce is set", c.ID)
	case none:
		return nil
	case method != "S256":
		return refuse(invalidRequest, "code_challenge_method must be S256")
	case !secret.IsToken(challenge):
		return refuse(invalidRequest, "code_challenge must be a SHA-256 hash in base64url with no padding")
	}
	return nil
}

// readDemands reads what a request asks of the login.
func (rr *requestReader) readDemands(ctx context.Context, f *flow, values url.Values) error {
	c, g := f.client, f.Grant
	if life := rr.lifetimes(c).Session; life != Forever {
		f.MaxAge = life
	}
	seconds := c.DefaultMaxAge
	if text := values.Get("max_age"); text != "" {
		parsed, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return refuse(invalidRequest, "max_age must be a number of seconds")
		}
		seconds = new(uint32(parsed))
	}
	if seconds != nil {
		age := time.Duration(*seconds) * time.Second
		f.MaxAge, f.Fresh, f.Recent = min(cmp.Or(f.MaxAge, age), age), age == 0, true
	}
	f.Fresh = f.Fresh || rr.config.NoSessions || f.prompted("login") || f.prompted("select_account")

	if text := values.Get("claims"); text != "" && g.has(scopeOpenID) {
		if json.Unmarshal([]byte(text), &g.Requested) != nil {
			return refuse(invalidRequest, "claims must be a JSON object as in OpenID Connect Core, section 5.5")
		}
		delete(g.Parameters, "claims") // hooks have it parsed
	}
	if err := rr.readLevel(f, values); err != nil {
		return err
	}
	if text := values.Get("id_token_hint"); text != "" {
		hint, err := rr.jwts.readHint(ctx, text, c)
		if err != nil {
			return err
		}
		f.Hinted = hint.Subject
	}
	return nil
}

// readLevel takes the first known value: the client lists them by preference.
func (rr *requestReader) readLevel(f *flow, values url.Values) error {
	claim := f.Grant.Requested.IDToken["acr"]
	var wanted []string
	for _, value := range claim.wanted() {
		text, _ := value.(string)
		wanted = append(wanted, text)
	}
	essential := claim.Essential && len(wanted) > 0
	if !essential {
		wanted = slices.Concat(wanted, strings.Fields(values.Get("acr_values")), f.client.DefaultACRValues)
	}
	for _, acr := range wanted {
		if i := slices.Index(rr.acrValues(), acr); i >= 0 {
			f.Level = rr.config.Levels[i]
			return nil
		}
	}
	if essential {
		return refuse("unmet_authentication_requirements", "the issuer has none of the acr values that the client insists on")
	}
	return nil
}

const (
	pushedPrefix = "urn:ietf:params:oauth:request_uri:"
	pushedLife   = 90 * time.Second
	// maxPending bounds a client's pushed requests, and its waiting devices.
	maxPending = 2000
)

// servePush follows RFC 9126.
func (rr *requestReader) servePush(w http.ResponseWriter, r *http.Request) error {
	c, form, err := rr.clientAuth.clientRequest(r)
	if err != nil {
		return err
	}
	if form.Get("request_uri") != "" {
		return refuse(invalidRequest, "a pushed request cannot have a request_uri")
	}
	if err := rr.clientAuth.limitStart(r, c); err != nil {
		return err
	}
	form, err = rr.withObject(r, c, form)
	if err != nil {
		return err
	}
	to, err := newReply(c, form)
	if err != nil {
		return err
	}
	f, err := rr.newFlow(r.Context(), c, to, form)
	if err != nil {
		return err
	}
	sealed, err := secret.SealJSON(rr.key.For("pushed request"), f)
	if err != nil {
		return err
	}
	uri, now := pushedPrefix+secret.NewToken(), rr.config.Now()
	value := ValueRecord{Hash: rr.values.hash("pushed", c.ID, uri), Bucket: c.bucket("pushed"), Sealed: sealed, Expires: now.Add(pushedLife)}
	if err := rr.config.Store.PutValue(r.Context(), value, maxPending, now); err != nil {
		return tooMany(err)
	}
	return writeJSON(w, http.StatusCreated, claimSet{"request_uri": uri, "expires_in": int(pushedLife.Seconds())})
}

func (rr *requestReader) takePushed(ctx context.Context, c *client, uri string) (*flow, error) {
	sealed, err := rr.config.Store.TakeValue(ctx, rr.values.hash("pushed", c.ID, uri), rr.config.Now())
	if errors.Is(err, ErrNotFound) {
		return nil, refuseUser(invalidURI, messages.English("issuer.request_expired"))
	} else if err != nil {
		return nil, err
	}
	f, err := secret.OpenJSON[*flow](rr.key.For("pushed request"), sealed)
	if err == nil {
		f.authorization = &authorization{client: c, grant: f.Grant}
	}
	return f, err
}

// bucket names the limit that a client's pending values share. Clients that
// register themselves share one, since anyone may be able to add more of them.
func (c *client) bucket(kind string) string {
	if c.Source == SelfRegistered {
		return kind
	}
	return kind + " " + c.ID
}

func tooMany(err error) error {
	if errors.Is(err, ErrFull) {
		return refuse(unavailable, "too many requests are waiting; try again shortly").withStatus(http.StatusTooManyRequests)
	}
	return err
}
