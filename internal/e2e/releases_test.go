package e2e

import (
	"bytes"
	"compress/gzip"
	"database/sql"
	"encoding/json"
	"flag"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

var release = flag.String("release", "", "record a store in this folder of testdata/releases, which holds a Caddyfile and users.star")

// A store belongs to its public addresses, so these stay while the ports change.
const (
	releasedLogin = "http://login.localhost:8081"
	releasedWiki  = "http://wiki.localhost:8080"
)

// belongings are what users and clients held when a store was recorded. Alice is a
// local user with an app, bob has a passkey, zoe gets texts, and leaver is disabled.
type belongings struct {
	TOTPKey, RecoveryCode, SpentRecoveryCode string
	Passkey                                  visitor.Passkey
	LoginCookies, WikiCookies                []*http.Cookie
	PersonalToken                            string

	Subject, IDToken, AccessToken, RefreshToken string
	ClientID, ClientSecret                      string
}

// released is a server with a release's configuration.
type released struct {
	*server
	folder string
}

func installReleased(t *testing.T, folder string) released {
	r := released{install(t), folder}
	r.write("Caddyfile", string(r.file("Caddyfile")))
	r.write("users.star", string(r.file("users.star")))
	return r
}

func (r released) file(name string) []byte {
	content, err := os.ReadFile(filepath.Join(r.folder, name))
	must(r.t, err)
	return content
}

func (r released) browser() *visitor.Browser {
	browser := visitor.New(r.t, balancer(r.server))
	browser.StopAt = "/callback"
	return browser
}

func (r released) password(user string) *visitor.Page {
	return r.browser().Open(releasedWiki).LogIn(user, password)
}

func (r released) enterText(page *visitor.Page) {
	page.Submit("code", textedCode(r.t, r.logged("@login.localhost #")[0])).Expect(http.StatusOK, seenAs("zoe"))
}

func (r released) notes() *relyingParty {
	return newRelyingParty(r.t, balancer(r.server), releasedLogin, "http://127.0.0.1/callback", oidc.ScopeOfflineAccess)
}

func (r released) redeem(notes *relyingParty, redirect *visitor.Page) *oauth2.Token {
	callback, err := redirect.URL.Parse(redirect.Header.Get("Location"))
	must(r.t, err)
	token, err := notes.redeem(callback.Query().Get("code"))
	must(r.t, err)
	return token
}

var forTheWiki = oauth2.SetAuthURLParam("resource", releasedWiki)

func TestEveryReleasesStoreAndConfigurationStillWork(t *testing.T) {
	t.Parallel()
	folders, err := filepath.Glob("testdata/releases/*")
	if err != nil || len(folders) == 0 {
		t.Fatalf("found no releases: %v", err)
	}
	for _, folder := range folders {
		t.Run(filepath.Base(folder), func(t *testing.T) {
			r := installReleased(t, folder)
			var held belongings
			must(t, json.Unmarshal(r.file("belongings.json"), &held))
			packed, err := gzip.NewReader(bytes.NewReader(r.file("store.db.gz")))
			must(t, err)
			store, err := io.ReadAll(packed)
			must(t, err)
			must(t, os.WriteFile(r.Path("store.db"), store, 0o600))
			r.start()
			r.useFactors(held)
			r.useSessionAndTokens(held)
		})
	}
}

func (r released) useFactors(held belongings) {
	r.auth("audit", "list", "--event", "user_disabled").expect(0, "leaver")
	r.password("leaver").Expect(http.StatusUnauthorized)
	r.password("alice").Submit("code", r.code(held.TOTPKey, 1)).Expect(http.StatusOK, seenAs("alice"))
	r.password("alice").Submit("code", held.SpentRecoveryCode).Expect(http.StatusUnauthorized).
		Submit("code", held.RecoveryCode).Expect(http.StatusOK, seenAs("alice"))
	held.Passkey.Answer(r.password("bob")).Expect(http.StatusOK, seenAs("bob"))
	r.enterText(r.password("zoe"))
}

func (r released) useSessionAndTokens(held belongings) {
	alice := r.browser()
	alice.Fetch(releasedWiki).Expect(http.StatusUnauthorized)
	alice.SetCookies(releasedLogin, held.LoginCookies...)
	alice.SetCookies(releasedWiki, held.WikiCookies...)
	alice.Fetch(releasedWiki).Expect(http.StatusOK, seenAs("alice"))
	for _, token := range []string{held.PersonalToken, held.AccessToken} {
		r.browser().Send(http.MethodGet, releasedWiki, nil, "Authorization", "Bearer "+token).Expect(http.StatusOK, seenAs("alice"))
	}

	notes := r.notes()
	refreshed, err := notes.config.TokenSource(notes.ctx, &oauth2.Token{RefreshToken: held.RefreshToken}).Token()
	must(r.t, err)
	for name, token := range map[string]*oauth2.Token{
		"an old ID token":           new(oauth2.Token).WithExtra(map[string]any{"id_token": held.IDToken}),
		"a refresh":                 refreshed,
		"a login on an old consent": r.redeem(notes, alice.Open(notes.loginURL(forTheWiki))),
	} {
		if got := notes.verify(token).Subject; got != held.Subject {
			r.t.Errorf("%s names %q, want %q", name, got, held.Subject)
		}
	}
	accessTokenIn(r.browser().Post(releasedLogin+"/oauth2/token",
		"grant_type", "client_credentials", "client_id", held.ClientID, "client_secret", held.ClientSecret))
}

func TestRecordThisRelease(t *testing.T) {
	if *release == "" {
		t.Skip("writes a new release's store, when asked to with -release")
	}
	r := installReleased(t, filepath.Join("testdata/releases", *release))
	if _, err := os.Stat(filepath.Join(r.folder, "store.db.gz")); err == nil {
		t.Fatal("a release's store is never rewritten")
	}
	r.start()
	held := belongings{Passkey: visitor.NewPasskey(releasedLogin, "login.localhost")}
	r.addUser("alice", "staff")
	alice := r.browser()
	page := alice.Open(releasedWiki).LogIn("alice", password)
	held.TOTPKey = page.TOTPKey()
	page = page.Submit("code", r.code(held.TOTPKey, 0))
	held.RecoveryCode, held.SpentRecoveryCode = page.Texts("li")[0], page.Texts("li")[1]
	page.Submit().Expect(http.StatusOK, seenAs("alice"))
	r.password("alice").Submit("code", held.SpentRecoveryCode).Expect(http.StatusOK, seenAs("alice"))
	held.Passkey.Answer(r.password("bob").Submit("method", "passkey")).Expect(http.StatusOK, "recovery codes")
	r.enterText(r.password("zoe"))
	r.password("leaver").Expect(http.StatusOK)
	r.auth("users", "disable", "leaver").expect(0)

	held.PersonalToken = r.newAccessToken(alice, releasedLogin, releasedWiki)
	notes := r.notes()
	token := r.redeem(notes, alice.Open(notes.loginURL(forTheWiki)).Submit("decision", "accept"))
	held.IDToken, _ = token.Extra("id_token").(string)
	held.Subject, held.AccessToken, held.RefreshToken = notes.verify(token).Subject, token.AccessToken, token.RefreshToken
	held.ClientID, held.ClientSecret = r.auth("clients", "add", "Nightly job", "--grant-type", "client_credentials").credentials()
	held.LoginCookies, held.WikiCookies = alice.Cookies(releasedLogin), alice.Cookies(releasedWiki)
	r.auth("backup", "copy.db").expect(0)
	r.save(held, r.Path("copy.db"))
}

func (r released) save(held belongings, path string) {
	// The one change by hand: no option lets a personal access token last beyond a year.
	db, err := sql.Open("sqlite", path)
	must(r.t, err)
	_, err = db.ExecContext(r.t.Context(), `UPDATE sessions SET expires_at = 2 * expires_at WHERE id IN (SELECT session_id FROM personal_tokens)`)
	must(r.t, err)
	must(r.t, db.Close())

	store, err := os.ReadFile(path)
	must(r.t, err)
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, _ = packer.Write(store) // Close reports it
	must(r.t, packer.Close())
	must(r.t, os.WriteFile(filepath.Join(r.folder, "store.db.gz"), packed.Bytes(), 0o644))
	text, err := json.MarshalIndent(held, "", "\t")
	must(r.t, err)
	must(r.t, os.WriteFile(filepath.Join(r.folder, "belongings.json"), append(text, '\n'), 0o644))
}
