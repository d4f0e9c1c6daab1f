package e2e

import (
	"net/http"
	"testing"
)

func TestASiteTakesNothingThatWasGivenToItsHostOnAnotherPort(t *testing.T) {
	t.Parallel()
	const twin = "http://wiki.localhost:$PORT2"
	s := start(t, caddyfile("backend local", protectedWiki+lines(twin+` { | protect | reverse_proxy $APP | }`)))
	s.addUser("alice")
	cookie := s.cookieLine(s.logIn(twin, "alice"))
	if got := s.refuses("GET /", "Host: wiki.localhost:$PORT2", cookie); got.status != http.StatusMisdirectedRequest {
		t.Errorf("got %d %q, want 421", got.status, got.body)
	}
	s.passes("GET /", s.cookieLine(s.logIn(wiki, "alice")))
}
