package e2e

import (
	"net/http"
	"testing"
)

func TestHandleResponseIsNoWayAroundAProtect(t *testing.T) {
	t.Parallel()
	const (
		other = `http://:$PORT2 { | respond /deny 401 | respond 200 | } | `
		asks  = `reverse_proxy 127.0.0.1:$PORT2 { | handle_response { | `
	)
	s := start(t, caddyfile("backend local", protectedWiki))
	s.addUser("alice")
	cookie := s.cookieLine(s.logIn(wiki, "alice"))
	load := func(s *server, directives string) error {
		return s.reload(caddyfile("backend local", lines(other)+inWiki(directives)))
	}
	for name, c := range map[string]struct{ directives, request string }{
		"intercept replaces our refusal": {
			`intercept { | @refused status 4xx | handle_response @refused { | reverse_proxy $APP | } | } | handle { | protect | reverse_proxy $APP | }`, "/admin/x",
		},
		"intercept replaces a fence's refusal": {
			`intercept { | @refused status 4xx | handle_response @refused { | reverse_proxy $APP | } | } | handle /admin/* { | protect | } | reverse_proxy $APP`, "/admin;v=1/x",
		},
		"forward_auth serves before the rule": {
			`route { | forward_auth 127.0.0.1:$PORT2 { | uri /deny | @denied status 401 | handle_response @denied { | reverse_proxy $APP | } | } | protect | reverse_proxy $APP | }`, "/admin/x",
		},
		"a block inside is routed around": {asks + `handle /admin/* { | protect | } | reverse_proxy $APP | } | }`, "/admin;v=1/x"},
		"an error skips the rule inside": {
			asks + `route { | error 500 | protect | } | } | } | handle_errors { | reverse_proxy $APP | }`, "/admin/x",
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := s.in(t)
			must(t, load(s, c.directives))
			s.refuses("GET " + c.request)
			if r := s.passes("GET /admin/x", cookie); r.Header.Get("Remote-User") != "alice" {
				t.Errorf("the application got %q", r.Header)
			}
		})
	}

	t.Run("the password stays away from the application", func(t *testing.T) {
		s := s.in(t)
		must(t, load(s, asks+`protect /dav/* { | basic | } | reverse_proxy $APP | } | }`))
		for _, path := range []string{"/dav/x", "/status"} {
			if r := s.passes("GET "+path, "Authorization: "+basicAuth("alice", password)); r.Header["Authorization"] != nil {
				t.Errorf("at %s the application got %q", path, r.Header)
			}
		}
		s.logIn(wiki+"/dav/x", "alice")
	})
	t.Run("fixed text still replaces a refusal", func(t *testing.T) {
		s := s.in(t)
		must(t, load(s, `intercept { | @refused status 401 | handle_response @refused { | respond sorry 401 | } | } | handle { | protect | reverse_proxy $APP | }`))
		s.browser().Fetch(s.fill(wiki)).Expect(http.StatusUnauthorized, "sorry")
	})
	wantError(t, load(s, asks+`route { | reverse_proxy $APP | protect | } | } | }`), "move protect")
}
