package e2e

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"testing"
)

// startExample runs Caddyfile.example on free ports and a private admin socket.
func startExample(t *testing.T) *server {
	t.Helper()
	example, err := os.ReadFile(repository + "/Caddyfile.example")
	must(t, err)
	return start(t, strings.NewReplacer(":8080", ":$PORT", ":8081", ":$PORT2", "\n{\n", "\n{\nadmin $ADMIN\n").Replace(string(example)))
}

// setupLinks returns the set-up links in the log, oldest first.
func (s *server) setupLinks() []string {
	var links []string
	for _, line := range s.logged("/.gatehouse/setup") {
		var entry struct{ Link string }
		must(s.t, json.Unmarshal([]byte(line), &entry))
		links = append(links, entry.Link)
	}
	return links
}

func TestTheExampleLeadsFromTheLogToAProtectedPage(t *testing.T) {
	t.Parallel()
	const name = `<script>alert(1)</script> {{env "HOME"}} {env.HOME}`
	s := startExample(t)
	address := s.fill("http://localhost:$PORT/")
	s.restart()
	links := s.setupLinks()
	if len(links) != 2 {
		t.Fatalf("got the links %q, want one for each start", links)
	}
	browser := s.browser()
	browser.Open(address).LogIn("admin", "admin").Expect(http.StatusUnauthorized)
	browser.Open(links[1]+"x").Expect(http.StatusNotFound, "no longer works")

	late := s.browser().Open(links[0]).Expect(http.StatusOK)
	login := browser.Open(links[1]).Submit("username", "ada", "full_name", name, "new_password", password, "confirm_password", password)
	_, account := s.enrol(login.Expect(http.StatusOK, "has been created").LogIn("ada", password))
	page := account.Follow(s.fill("localhost:$PORT")).Expect(http.StatusOK, "Hello, ada", "Name: "+name, "Roles: admin")
	if scripts := page.Texts("script"); len(scripts) > 0 {
		t.Errorf("the name became the script %q", scripts)
	}
	s.users("", "list").expect(0, "administrator")

	late.Submit("username", "eve", "new_password", password, "confirm_password", password).Expect(http.StatusNotFound, "no longer works")
	s.restart()
	if got := s.setupLinks(); len(got) != len(links) {
		t.Errorf("a link was logged although there is an administrator: %q", got)
	}
	for _, link := range links {
		browser.Open(link).Expect(http.StatusNotFound, "no longer works")
	}

	browser.StopAt = "/callback"
	callback := browser.Open(s.fill("http://localhost:$PORT2/oauth2/authorize?response_type=code&client_id=example&scope=openid"+
		"&redirect_uri=http://$APP/callback&code_challenge_method=S256&code_challenge="+strings.Repeat("A", 43))).Submit("decision", "accept")
	if location := callback.Header.Get("Location"); !strings.Contains(location, "code=") {
		t.Errorf("the example's client was sent to %q", location)
	}
	browser.Open(address).Follow("Log out").Submit().Expect(http.StatusOK, "You are logged out")
	browser.Fetch(address).Expect(http.StatusUnauthorized)
}
