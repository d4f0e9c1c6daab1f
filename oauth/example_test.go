package oauth_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth"
	"github.com/gatehouse-auth/gatehouse/oauth/memstore"
)

// kiosk is a program's own source of sessions. This one has a single user, who is
// always logged in; a real one would read its cookie and show its login page.
type kiosk struct{ since time.Time }

var operator = oauth.User{Subject: "7", Username: "operator", Email: "operator@example.com"}

func (k kiosk) CurrentLogin(_ *http.Request, demand oauth.Demand) (oauth.Login, error) {
	if demand.SecondFactor || k.since.Before(demand.Since) {
		return oauth.Login{}, oauth.ErrNoLogin
	}
	return oauth.Login{User: operator, SessionID: "the-session", Proof: oauth.Proof{Time: k.since}}, nil
}

func (kiosk) AskToLogIn(w http.ResponseWriter, r *http.Request, _ oauth.Demand, returnTo string) {
	http.Redirect(w, r, "/login?next="+url.QueryEscape(returnTo), http.StatusSeeOther)
}

func (kiosk) User(context.Context, string) (oauth.User, error) { return operator, nil }
func (kiosk) LogOut(http.ResponseWriter, *http.Request) error  { return nil }

// A program embeds the issuer, with its own sessions and a hook.
func Example() {
	ctx := context.Background()
	issuer, err := oauth.New(ctx, oauth.Config{
		URL: "https://login.example.com/oauth2", Secret: rand.Text() + rand.Text(),
		Store: memstore.New(), Host: kiosk{since: time.Now()},
		Clients: []oauth.Client{{
			ID: "notes", Secret: "the secret", SkipConsent: true,
			Metadata: oauth.Metadata{RedirectURIs: []string{"https://notes.example.com/callback"}},
		}},
		Hooks: []oauth.Hooks{{ValidateUser: func(_ context.Context, p *oauth.Properties) error {
			return p.Response.Set("greeting", "Hello, "+p.User.Username)
		}}},
	})
	if err != nil {
		panic(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/oauth2/", issuer)

	// What the browser and the client would do.
	browser := httptest.NewRecorder()
	mux.ServeHTTP(browser, httptest.NewRequest(http.MethodGet, "/oauth2/authorize?client_id=notes&response_type=code&scope=email", nil))
	answer, _ := url.Parse(browser.Header().Get("Location"))

	request := httptest.NewRequest(http.MethodPost, "/oauth2/token", strings.NewReader("grant_type=authorization_code&code="+answer.Query().Get("code")))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.SetBasicAuth("notes", "the secret")
	client := httptest.NewRecorder()
	mux.ServeHTTP(client, request)
	var response struct {
		Token    string `json:"access_token"`
		Greeting string `json:"greeting"`
	}
	_ = json.NewDecoder(client.Body).Decode(&response)

	// What the program's own API would do.
	token, err := issuer.Verify(ctx, response.Token)
	if err != nil {
		panic(err)
	}
	fmt.Println(response.Greeting, token.Scopes, token.User.Email)
	// Output: Hello, operator [email] operator@example.com
}
