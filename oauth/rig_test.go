package oauth_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
	"github.com/gatehouse-auth/gatehouse/oauth/memstore"
)

const (
	origin       = "https://login.example.com"
	issuer       = origin + "/oauth2"
	callback     = "https://client.example/callback"
	afterLogout  = "https://client.example/bye"
	api          = "https://api.example"
	otherAPI     = "https://other-api.example"
	state        = "a b&c"
	clientSecret = "s3cret+with:odd%41 characters, and long enough"
	initialToken = "an-initial-access-token"
)

var (
	start         = time.Date(2027, 3, 1, 9, 0, 0, 0, time.UTC)
	everyGrant    = []string{oauth.GrantCode, oauth.GrantRefresh, oauth.GrantClientCredentials, oauth.GrantDevice, oauth.GrantPassword, oauth.GrantImplicit}
	everyResponse = []string{"code", "id_token", "id_token token", "token", "code id_token", "code token", "code id_token token"}
)

// rig is an issuer on a store in memory, with a clock that the test moves.
// Requests reach it through no socket.
type rig struct {
	*oauth.Issuer
	*shared
	t      *testing.T
	config oauth.Config
	host   *toyHost
}

type shared struct {
	elapsed atomic.Int64
	mu      sync.Mutex
	log     bytes.Buffer
}

type option func(*oauth.Config)

// app is a client that can do everything and asks nobody.
func app(id string, edits ...func(*oauth.Client)) option {
	c := oauth.Client{ID: id, Secret: clientSecret, SkipConsent: true, Metadata: oauth.Metadata{
		RedirectURIs: []string{callback, "http://127.0.0.1/callback"}, PostLogoutRedirectURIs: []string{afterLogout},
		GrantTypes: everyGrant, ResponseTypes: everyResponse,
	}}
	for _, edit := range edits {
		edit(&c)
	}
	return func(config *oauth.Config) {
		config.Clients = append(slices.DeleteFunc(slices.Clone(config.Clients), func(old oauth.Client) bool { return old.ID == id }), c)
	}
}

func asksConsent(c *oauth.Client) { c.SkipConsent = false }

func public(c *oauth.Client) {
	c.Type, c.Secret = oauth.Public, ""
	c.GrantTypes, c.ResponseTypes = []string{oauth.GrantCode, oauth.GrantRefresh, oauth.GrantDevice}, nil
}

// withRegistration lets registered clients do everything, and reach loopback.
func withRegistration(c *oauth.Config) {
	c.GrantTypes, c.ResponseTypes = everyGrant, everyResponse
	c.Registration = &oauth.Registration{Tokens: []string{initialToken}}
	c.AllowedNetworks = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
}

func baseConfig() oauth.Config {
	return oauth.Config{
		URL: issuer, Secret: strings.Repeat("k", 32), Store: memstore.New(), Audiences: []string{api, otherAPI},
		Levels: []oauth.Level{{ACR: "one"}, {ACR: "two", SecondFactor: true}},
	}
}

// sharedKeys spares each test the making of RSA keys.
var sharedKeys = sync.OnceValues(func() ([]byte, error) {
	config := baseConfig()
	config.Host, config.Now = new(toyHost), func() time.Time { return start }
	if _, err := oauth.New(context.Background(), config); err != nil {
		return nil, err
	}
	sealed, _, err := config.Store.Keys(context.Background())
	return sealed, err
})

func newRig(t *testing.T, options ...option) *rig {
	t.Helper()
	b := &rig{t: t, shared: new(shared), config: baseConfig()}
	b.host = newToyHost(b.now)
	b.host.issuer = func() *oauth.Issuer { return b.Issuer }
	b.config.Host, b.config.Now, b.config.Logger = b.host, b.now, slog.New(slog.NewTextHandler(b, nil))
	keys, err := sharedKeys()
	b.must(err)
	_, err = b.config.Store.ReplaceKeys(t.Context(), keys, 0)
	b.must(err)
	b.reload(append([]option{app("app")}, options...)...)
	return b
}

// reload replaces the issuer and keeps its store.
func (b *rig) reload(options ...option) {
	b.t.Helper()
	for _, option := range options {
		option(&b.config)
	}
	var err error
	b.Issuer, err = oauth.New(b.t.Context(), b.config)
	b.must(err)
}

func (b *rig) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (s *shared) now() time.Time        { return start.Add(time.Duration(s.elapsed.Load())) }
func (s *shared) wait(by time.Duration) { s.elapsed.Add(int64(by)) }

func (s *shared) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(line)
}

func (b *rig) expectLog(text string) {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if !strings.Contains(b.log.String(), text) {
		b.t.Errorf("the log lacks %q:\n%s", text, &b.log)
	}
}

func (b *rig) RoundTrip(sent *http.Request) (*http.Response, error) {
	request := httptest.NewRequestWithContext(sent.Context(), sent.Method, sent.URL.RequestURI(), sent.Body)
	request.Host, request.Header = sent.URL.Host, sent.Header.Clone()
	recorder := httptest.NewRecorder()
	if sent.URL.Path == "/login" {
		b.host.ServeHTTP(recorder, request)
	} else {
		b.ServeHTTP(recorder, request)
	}
	response := recorder.Result()
	response.Request = sent
	return response, nil
}

func (b *rig) browser() *visitor.Browser {
	browser := visitor.New(b.t, b)
	browser.StopAt = "client.example"
	return browser
}

// loggedIn returns a browser with a session that is a second old.
func (b *rig) loggedIn(username string) *visitor.Browser {
	b.t.Helper()
	browser := b.browser()
	browser.Post(origin+"/login?next=/oauth2/jwks", "username", username, "password", rightPassword).Expect(200, `"keys"`)
	b.wait(time.Second)
	return browser
}

// with sets names to values; an empty value removes the name.
func with(values url.Values, pairs ...string) url.Values {
	for i := 0; i < len(pairs); i += 2 {
		if values.Set(pairs[i], pairs[i+1]); pairs[i+1] == "" {
			values.Del(pairs[i])
		}
	}
	return values
}

func request(client string, parameters ...string) url.Values {
	return with(visitor.Form("client_id", client, "response_type", "code", "redirect_uri", callback, "scope", "openid", "state", state, "nonce", "n-1"), parameters...)
}

func authorizeURL(client string, parameters ...string) string {
	return issuer + "/authorize?" + request(client, parameters...).Encode()
}

var hiddenField = regexp.MustCompile(`name="([^"]*)" value="([^"]*)"`)

// answerIn returns what a page sends back to the client, and by which mode.
func (b *rig) answerIn(page *visitor.Page) (answer url.Values, mode string) {
	b.t.Helper()
	if answer, mode = (url.Values{}), "form_post"; page.Status == http.StatusOK {
		page.Expect(200, `<form method="post" action="`+callback, "submit()")
		for _, field := range hiddenField.FindAllStringSubmatch(page.Body, -1) {
			answer.Set(field[1], html.UnescapeString(field[2]))
		}
	} else {
		location := page.Expect(303).Header.Get("Location")
		_, text, found := strings.Cut(location, "#")
		if mode = "fragment"; !found {
			_, text, _ = strings.Cut(location, "?")
			mode = "query"
		}
		answer, _ = url.ParseQuery(text)
	}
	if answer.Get("state") != state || answer.Get("iss") != b.config.URL {
		b.t.Errorf("the answer %v lacks its state or issuer", answer)
	}
	return answer, mode
}

func (b *rig) answer(page *visitor.Page) url.Values {
	b.t.Helper()
	answer, _ := b.answerIn(page)
	return answer
}

func (b *rig) expectError(page *visitor.Page, code string) {
	b.t.Helper()
	if answer := b.answer(page); answer.Get("error") != code || answer.Has("code") || answer.Has("access_token") || answer.Has("id_token") {
		b.t.Errorf("%s: got %v, want the error %s", page.URL.RawQuery, answer, code)
	}
}

func (b *rig) code(browser *visitor.Browser, client string, parameters ...string) string {
	b.t.Helper()
	answer := b.answer(browser.Open(authorizeURL(client, parameters...)))
	if answer.Get("code") == "" {
		b.t.Fatalf("no code: %v", answer)
	}
	return answer.Get("code")
}

// post calls an endpoint as a client, with the usual secret.
func (b *rig) post(path, client string, fields ...string) *visitor.Page {
	b.t.Helper()
	form := with(visitor.Form("client_id", client, "client_secret", clientSecret), fields...)
	if slices.ContainsFunc(b.config.Clients, func(c oauth.Client) bool { return c.ID == client && c.Secret == "" }) {
		form.Del("client_secret")
	}
	return b.browser().Send(http.MethodPost, b.config.URL+path, form)
}

func (b *rig) redeem(client, code string, fields ...string) *visitor.Page {
	b.t.Helper()
	return b.post("/token", client, append([]string{"grant_type", oauth.GrantCode, "code", code, "redirect_uri", callback}, fields...)...)
}

func (b *rig) refresh(client string, tokens object, fields ...string) *visitor.Page {
	b.t.Helper()
	return b.post("/token", client, append([]string{"grant_type", oauth.GrantRefresh, "refresh_token", tokens.text("refresh_token")}, fields...)...)
}

func (b *rig) tokens(browser *visitor.Browser, client string, parameters ...string) object {
	b.t.Helper()
	return b.json(b.redeem(client, b.code(browser, client, parameters...)))
}

func (b *rig) userinfo(tokens object) *visitor.Page {
	return b.browser().Send(http.MethodGet, issuer+"/userinfo", nil, "Authorization", "Bearer "+tokens.text("access_token"))
}

func (b *rig) introspect(client, token string) object {
	b.t.Helper()
	return b.json(b.post("/introspection", client, "token", token))
}

func (b *rig) sendJSON(method, address, token string, body object) *visitor.Page {
	b.t.Helper()
	encoded, err := json.Marshal(body)
	b.must(err)
	withBody := transport(func(r *http.Request) (*http.Response, error) {
		r.Body = io.NopCloser(bytes.NewReader(encoded))
		return b.RoundTrip(r)
	})
	return visitor.New(b.t, withBody).Send(method, address, nil, "Authorization", "Bearer "+token, "Content-Type", "application/json")
}

type transport func(*http.Request) (*http.Response, error)

func (t transport) RoundTrip(r *http.Request) (*http.Response, error) { return t(r) }

func (b *rig) tryRegister(metadata object) *visitor.Page {
	b.t.Helper()
	body := object{"redirect_uris": []string{callback}, "token_endpoint_auth_method": "client_secret_post"}
	maps.Copy(body, metadata)
	return b.sendJSON(http.MethodPost, issuer+"/register", initialToken, body)
}

func (b *rig) register(metadata object) object {
	b.t.Helper()
	return b.decode(b.tryRegister(metadata).Expect(201).Body)
}

// object is a JSON object.
type object map[string]any

func (o object) text(name string) string {
	text, _ := o[name].(string)
	return text
}

func (b *rig) decode(text string) (o object) {
	b.t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	b.must(decoder.Decode(&o))
	return o
}

func (b *rig) json(page *visitor.Page) object {
	b.t.Helper()
	return b.decode(page.Expect(200).Body)
}

// expect compares members, given as names and values, as they print. The value
// nil means that there is none.
func (b *rig) expect(o object, pairs ...any) {
	b.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if got := o[pairs[i].(string)]; fmt.Sprint(got) != fmt.Sprint(pairs[i+1]) {
			b.t.Errorf("%s is %v, want %v, in %v", pairs[i], got, pairs[i+1], o)
		}
	}
}

func (b *rig) discovery() object {
	return b.json(b.browser().Fetch(b.config.URL + "/.well-known/openid-configuration"))
}

func (b *rig) published() (set jose.JSONWebKeySet) {
	b.t.Helper()
	b.must(json.Unmarshal([]byte(b.browser().Fetch(b.config.URL+"/jwks").Expect(200).Body), &set))
	return set
}
