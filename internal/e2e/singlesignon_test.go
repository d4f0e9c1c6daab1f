package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
)

// notes is an OAuth client with sessions of its own, which only a back-channel
// logout ends.
type notes struct {
	rp    *relyingParty
	users sync.Map // by sid
}

func (n *notes) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/callback":
		token, err := n.rp.redeem(r.FormValue("code"))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		raw, _ := token.Extra("id_token").(string)
		sid, user := n.read(raw)
		n.users.Store(sid, user)
		http.SetCookie(w, &http.Cookie{Name: "notes", Value: sid})
		http.Redirect(w, r, "/", http.StatusFound)
	case "/backchannel":
		sid, _ := n.read(r.FormValue("logout_token"))
		n.users.Delete(sid)
	default:
		if cookie, err := r.Cookie("notes"); err == nil {
			if user, ok := n.users.Load(cookie.Value); ok {
				fmt.Fprintf(w, `<!doctype html><link rel="icon" href="data:,"><h1>Notes of %s</h1>`, user)
				return
			}
		}
		http.Redirect(w, r, n.rp.loginURL(), http.StatusFound)
	}
}

func (n *notes) read(jwt string) (sid, user string) {
	var claims struct {
		SID      string
		Username string `json:"preferred_username"`
	}
	token, err := n.rp.provider.Verifier(&oidc.Config{ClientID: "notes"}).Verify(n.rp.ctx, jwt)
	if err != nil || token.Claims(&claims) != nil {
		n.rp.t.Errorf("the client got a bad token: %v", err)
	}
	return claims.SID, claims.Username
}

func (n *notes) sessions() (count int) {
	for range n.users.Range {
		count++
	}
	return count
}

func TestInChromiumOneLoginOpensEverythingAndOneLogoutClosesIt(t *testing.T) {
	t.Parallel()
	const login, first, second = "https://login.example.com:$PORT", "https://wiki.example.org:$PORT", "https://shop.localhost:$PORT"
	wikiTab, app := chromium(t), new(notes)
	client := httptest.NewUnstartedServer(app)
	t.Cleanup(client.Close)
	clientURL := "http://" + client.Listener.Addr().String()
	s := start(t, caddyfile("backend local\nurl "+login+lines(` | oauth { | client notes { | secret `+clientSecret+` | skip_consent | `+
		`redirect_uri `+clientURL+`/callback | backchannel_logout_uri `+clientURL+`/backchannel | } | }`),
		lines(login+` { | gatehouse | } | `+first+`, `+second+` { | protect { | basic | } | reverse_proxy $APP | }`), "servers {\nprotocols h1 h2\n}"))
	s.addUser("alice")
	s.awaitCertificates("login.example.com", "wiki.example.org", "shop.localhost")
	app.rp = s.relyingPartyAt(login)
	app.rp.config.RedirectURL = clientURL + "/callback"
	client.Start()

	wikiTab.open(s.fill(first+"/page#part")).logIn("alice", password).shows(seenAs("alice")).isAt(s.fill(first + "/page#part"))
	if got := wikiTab.evaluate(`performance.getEntriesByType("navigation")[0].nextHopProtocol`); got != "h2" {
		t.Errorf("the protocol was %q", got)
	}
	wikiTab.evaluate(`state = "new"; socket = new WebSocket("wss://" + location.host + "/socket");
		socket.onopen = () => socket.send("echoed"); socket.onmessage = e => state = e.data; socket.onclose = () => state = "closed"; ""`)
	eventually(t, "the socket echoes", func() bool { return wikiTab.evaluate("state") != "new" })
	other := wikiTab.newTab()
	other.open(s.fill(second)).shows(seenAs("alice"))
	other.open(clientURL).shows("Notes of alice")

	other.open(s.fill(login)).click("New access token").shows("wiki.example.org", "shop.localhost").fits("token-form")
	other.submit("name", "git on my laptop").shows("Choose at least one application").fits("token-error")
	other.evaluate(`document.querySelector("[name=application]").click(); document.getElementById("name").focus(); ""`)
	other.submit().shows("gatehouse_pat_").fits("token-made")
	other.click("I have copied it").shows("git on my laptop", "never used").fits("token-listed")

	if state := wikiTab.evaluate("state"); state != "echoed" || app.sessions() != 1 {
		t.Fatalf("before the logout the socket is %s, and the client has %d sessions", state, app.sessions())
	}
	other.open(s.fill(second + "/.gatehouse/logout")).click("Log out").shows("You are logged out")
	eventually(t, "the socket closes", func() bool { return wikiTab.evaluate("state") == "closed" })
	eventually(t, "the client is told", func() bool { return app.sessions() == 0 })
	s.keepsOut(func() {
		for _, address := range []string{first, second, clientURL} {
			other.open(s.fill(address)).shows("Log in", "Password")
		}
	})
}
