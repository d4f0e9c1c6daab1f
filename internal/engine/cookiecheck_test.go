package engine

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func (r *rig) browserWithoutCookies() *visitor.Browser {
	inner := r.transport("192.0.2.1")
	return visitor.New(r.t, transport(func(request *http.Request) (*http.Response, error) {
		request.Header.Del("Cookie")
		return inner.RoundTrip(request)
	}))
}

func TestABrowserThatBlocksCookiesIsToldSo(t *testing.T) {
	r := newRig(t)
	for _, step := range []struct {
		option func(*Config)
		host   string
	}{{func(*Config) {}, "wiki.example.org"}, {withLoginSite, "login.example.com"}, {withTOTP, "login.example.com"}} {
		r.reload(step.option)
		page := r.browserWithoutCookies().Open(wiki).Expect(200)
		if strings.Contains(page.Body, "Allow cookies") {
			t.Error("the advice came before any cookie was lost")
		}
		page.LogIn("alice", "guess").Expect(401, "not accepted").LogIn("alice", rightPassword).Expect(400, "Allow cookies for "+step.host)
	}
	r.addPartner("partner").logIn(r.browserWithoutCookies(), wiki, engineer()).Expect(400, "allow cookies for login.example.com")
}

func TestSuppliedCredentialsDoNotLoopWithoutCookies(t *testing.T) {
	r := newRig(t, withHooks(delegate.Hooks{
		GetCredentials: func(context.Context, *http.Request, delegate.Attempt) (delegate.Credentials, error) {
			return delegate.Credentials{Username: "alice", Password: rightPassword}, nil
		},
	}))
	r.browserWithoutCookies().Open(wiki).Expect(400, "Allow cookies")
}

func TestALoginNeedsNoProbeCookie(t *testing.T) {
	newRig(t).try("alice", rightPassword).Expect(200, "user=alice;")
}
