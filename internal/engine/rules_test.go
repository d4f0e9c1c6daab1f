package engine

import (
	"net/http"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func TestOnlyPageLoadsAreRedirected(t *testing.T) {
	r := newRig(t, withLoginSite)
	for name, headers := range map[string][]string{
		"fetch":        {"Sec-Fetch-Mode", "cors", "Accept", "text/html"},
		"event stream": {"Accept", "text/event-stream"},
		"WebSocket":    {"Upgrade", "websocket", "Accept", "text/html"},
		"old XHR":      {"X-Requested-With", "XMLHttpRequest", "Accept", "text/html"},
		"curl":         {"Accept", "*/*"},
	} {
		if page := r.browser().Send(http.MethodGet, wiki, nil, headers...); page.Status != 401 || page.Header.Get("Set-Cookie") != "" {
			t.Errorf("%s: status %d with %v", name, page.Status, page.Header)
		}
	}
	r.browser().Send(http.MethodGet, wiki, nil, "Accept", "text/html,*/*").Expect(200, "Log in")
	r.browser().Post(wiki+"/edit", "text", "x").Expect(401).Follow("Log in").LogIn("alice", rightPassword).Expect(200, "user=alice;")
}

func TestPublicPathTellsTheApplicationOnlyOfUsersWhoAreAllowed(t *testing.T) {
	r := newRig(t)
	alice, bob := r.loggedIn("alice"), r.loggedIn("bob")
	public, err := gate.ParsePattern("/open")
	r.must(err)
	r.rules["/"] = &gate.Rule{Deny: gate.NewPeople([]string{"Bob"}, nil), Public: []gate.Pattern{public}}

	alice.Fetch(wiki+"/open").Expect(200, "user=alice;")
	bob.Fetch(wiki+"/open").Expect(200, "user=;")
	bob.Open(wiki).Expect(403, "logged in as bob")
	r.browser().Send(http.MethodGet, wiki+"/open", nil, "Remote-User", "alice").Expect(200, "user=;")
}

func TestDirectoryTextCannotForgeAHeaderOrARole(t *testing.T) {
	r := newRig(t)
	r.users.edit("1", func(u *fakeUser) {
		u.FullName, u.Roles = "Zoë 测试\r\nRemote-User: root", []string{"x,admins", "y\nadmins"}
	})
	r.try("alice", rightPassword).Expect(200, "user=alice; groups=x%2Cadmins,y%0Aadmins; name=Zoë 测试 Remote-User: root;")
}
