package e2e

import (
	"context"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

const (
	clientSecret = "the-clients-marker-secret-0123456789"

	// issuerOptions put the client's callback at the application.
	issuerOptions = "url " + loginSite + `
		oauth {
			client notes {
				name "Team notes"
				secret ` + clientSecret + `
				redirect_uri http://$APP/callback
			}
		}
	`
)

// relyingParty is an application that logs its users in with go-oidc.
type relyingParty struct {
	t        *testing.T
	ctx      context.Context
	provider *oidc.Provider
	config   oauth2.Config
	verifier string
}

func (s *server) relyingParty() *relyingParty { return s.relyingPartyAt(loginSite) }

func (s *server) relyingPartyAt(login string) *relyingParty {
	s.t.Helper()
	return newRelyingParty(s.t, s.transport(), s.fill(login), s.fill("http://$APP/callback"), "email", "groups")
}

func newRelyingParty(t *testing.T, transport http.RoundTripper, login, callback string, scopes ...string) *relyingParty {
	t.Helper()
	ctx := oidc.ClientContext(t.Context(), &http.Client{Transport: transport})
	provider, err := oidc.NewProvider(ctx, login+"/oauth2")
	must(t, err)
	return &relyingParty{t, ctx, provider, oauth2.Config{
		ClientID: "notes", ClientSecret: clientSecret, Endpoint: provider.Endpoint(), RedirectURL: callback,
		Scopes: append([]string{oidc.ScopeOpenID, "profile"}, scopes...),
	}, oauth2.GenerateVerifier()}
}

func (rp *relyingParty) loginURL(options ...oauth2.AuthCodeOption) string {
	return rp.config.AuthCodeURL("the state", append(options, oauth2.S256ChallengeOption(rp.verifier), oidc.Nonce("the nonce"))...)
}

// accept gives consent and returns the code that the callback receives.
func (rp *relyingParty) accept(consent *visitor.Page) string {
	rp.t.Helper()
	query := consent.Expect(http.StatusOK, "Allow Team notes?").Submit("decision", "accept").URL.Query()
	if query.Get("state") != "the state" || query.Get("code") == "" {
		rp.t.Fatalf("the callback got %q", query)
	}
	return query.Get("code")
}

func (rp *relyingParty) redeem(code string) (*oauth2.Token, error) {
	return rp.config.Exchange(rp.ctx, code, oauth2.VerifierOption(rp.verifier))
}

func (rp *relyingParty) verify(token *oauth2.Token) *oidc.IDToken {
	rp.t.Helper()
	raw, _ := token.Extra("id_token").(string)
	idToken, err := rp.provider.Verifier(&oidc.Config{ClientID: rp.config.ClientID}).Verify(rp.ctx, raw)
	must(rp.t, err)
	return idToken
}

func (rp *relyingParty) userInfo(token *oauth2.Token) (*oidc.UserInfo, error) {
	return rp.provider.UserInfo(rp.ctx, oauth2.StaticTokenSource(token))
}

func TestAClientLogsInADirectoryUserWhoHasTOTP(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	s := start(t, caddyfile(ldapBackend(directory.Directory)+issuerOptions+"second_factor totp\nsession {\nrecheck 1s\n}", loginBlock))
	rp := s.relyingParty()
	passwordOnly := func(step string) *visitor.Page {
		t.Helper()
		browser := s.browser()
		s.keepsOut(func() { browser.Open(rp.loginURL()).LogIn("alice", password).Expect(http.StatusOK, step) })
		if query := browser.Open(rp.loginURL(oauth2.SetAuthURLParam("prompt", "none"))).URL.Query(); query.Get("error") != "login_required" || query.Has("code") {
			t.Fatalf("with a password alone, the callback got %q", query)
		}
		return browser.Open(rp.loginURL()).Expect(http.StatusOK, step)
	}
	key, _ := s.enrol(passwordOnly("Set up your authenticator"))
	token, err := rp.redeem(rp.accept(passwordOnly("Enter your code").Submit("code", s.code(key, 1))))
	must(t, err)

	idToken := rp.verify(token)
	info, err := rp.userInfo(token)
	must(t, err)
	if idToken.Nonce != "the nonce" || info.Subject != idToken.Subject {
		t.Errorf("got the nonce %q and the subjects %q and %q", idToken.Nonce, idToken.Subject, info.Subject)
	}
	for source, read := range map[string]func(any) error{"ID token": idToken.Claims, "userinfo": info.Claims} {
		var claims struct {
			Username    string `json:"preferred_username"`
			Name, Email string
			Groups      []string
		}
		must(t, read(&claims))
		slices.Sort(claims.Groups)
		if claims.Username != "alice" || claims.Name != "Alice Example" || claims.Email != "alice@example.test" ||
			!slices.Equal(claims.Groups, []string{"engineers", "staff"}) {
			t.Errorf("the %s holds %+v", source, claims)
		}
	}

	directory.Disable(t, "alice")
	eventually(t, "the token of a disabled user stops working", func() bool {
		_, err := rp.userInfo(token)
		return err != nil && strings.Contains(err.Error(), "401")
	})
}

func TestTokensAndSigningKeysSurviveARestart(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local\n"+issuerOptions, loginBlock))
	s.addUser("alice")
	rp := s.relyingParty()
	token, err := rp.redeem(rp.accept(s.browser().Open(rp.loginURL()).LogIn("alice", password)))
	must(t, err)

	s.restart()
	rp = s.relyingParty()
	info, err := rp.userInfo(token)
	must(t, err)
	if subject := rp.verify(token).Subject; subject != info.Subject {
		t.Errorf("the subject changed from %q to %q", subject, info.Subject)
	}
}

func TestACodeDiesWithItsUser(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local\n"+issuerOptions, loginBlock))
	s.addUser("alice")
	rp := s.relyingParty()
	code := rp.accept(s.browser().Open(rp.loginURL()).LogIn("alice", password))
	s.users("", "disable", "alice").expect(0)
	_, err := rp.redeem(code)
	wantError(t, err, "invalid_grant")
}

func TestNoSecretReachesTheDebugLogTheSavedConfigurationOrTheApplication(t *testing.T) {
	t.Parallel()
	const secretKey, wrongPassword = "the-marker-secret-key-0123456789abcdef", "the-marker-wrong-password"
	directory := testenv.StartOpenLDAP(t)
	s := install(t)
	s.Env = []string{"BIND=" + password, "CLIENT=" + clientSecret, "KEY=" + secretKey}
	options := strings.NewReplacer(password, "{env.BIND}", clientSecret, "{env.CLIENT}").Replace(ldapBackend(directory.Directory) + issuerOptions)
	s.configure(caddyfile(options+"backend local\nsecond_factor totp\nsecret_key {env.KEY}",
		lines(loginSite+` { | log | gatehouse | } | `)+inWiki(`log | protect | reverse_proxy $APP`), "debug", "servers {\ntrace\n}"))
	s.start()
	s.addUser("carol")

	seen := &witness{RoundTripper: s.transport()}
	browser := visitor.New(t, seen)
	enrolment := browser.Open(s.fill(wiki)).LogIn("alice", wrongPassword).LogIn("alice", password)
	key := enrolment.TOTPKey()
	codes := enrolment.Submit("code", s.code(key, 0))
	r := s.reaches(func() { codes.Submit().Expect(http.StatusOK, seenAs("alice")) })
	rp := s.relyingParty()
	token, err := rp.redeem(rp.accept(browser.Open(rp.loginURL())))
	must(t, err)
	_, err = rp.userInfo(token)
	must(t, err)
	s.stop()

	secrets := append(codes.Texts("li"), password, wrongPassword, clientSecret, secretKey, key, token.AccessToken)
	for _, cookie := range seen.cookies() {
		if cookie.Value != "" {
			secrets = append(secrets, cookie.Value)
		}
	}
	saved, err := os.ReadFile(s.Path("home/config/caddy/autosave.json"))
	must(t, err)
	var upstream strings.Builder
	must(t, r.Header.Write(&upstream))
	if len(s.logged(`"level":"debug"`)) == 0 || len(s.logged("http.log.access")) == 0 {
		t.Fatal("the log is not verbose")
	}
	for place, text := range map[string]string{"log": s.log(), "saved configuration": string(saved), "application's request": r.RequestURI + upstream.String()} {
		for _, secret := range secrets {
			if strings.Contains(strings.ToLower(text), strings.ToLower(secret)) {
				t.Errorf("the %s holds %q", place, secret)
			}
		}
	}
}
