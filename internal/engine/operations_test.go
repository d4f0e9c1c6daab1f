package engine

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

func (r *rig) expectPart(name string, condition admin.Condition, detail string) {
	r.t.Helper()
	status := r.Admin.Status(r.t.Context())
	for _, part := range status.Parts {
		if part.Name == name && part.Condition == condition && status.Condition == condition && strings.Contains(part.Detail, detail) {
			return
		}
	}
	r.t.Errorf("got %+v, want %s to be %s with %q", status, name, condition, detail)
}

func TestBackendIsJudgedByItsLatestCalls(t *testing.T) {
	r := newRig(t)
	r.expectPart("corp", admin.OK, "not used")
	r.try("nobody", "guess")
	r.expectPart("corp", admin.OK, "last worked")
	r.users.setDown(true)
	r.try("alice", rightPassword)
	r.expectPart("corp", admin.Warning, "connection refused")
	r.try("alice", rightPassword)
	r.try("alice", rightPassword)
	r.expectPart("corp", admin.Down, "3 in a row")

	r.users.setDown(false)
	r.loggedIn("alice")
	if got := r.Admin.RecentStatus(t.Context()).Condition; got != admin.Down {
		t.Errorf("a recent status was made anew, and is %s", got)
	}
	r.wait(30 * time.Second)
	if got := r.Admin.RecentStatus(t.Context()).Condition; got != admin.OK {
		t.Errorf("half a minute later the status is %s", got)
	}
}

type sendFunc func() error

func (f sendFunc) Send(context.Context, sms.Message) error { return f() }

func TestSenderThatFailsShowsAlthoughTheNextOneSends(t *testing.T) {
	r := newRig(t, func(c *Config) {
		c.Operations.Senders = []Sender{
			{"first", sendFunc(func() error { return errors.New("HTTP 401") })}, {"second", sendFunc(func() error { return nil })},
		}
	})
	for range downAfter {
		r.must(r.auth.Factors.Texts.Sender.Send(t.Context(), sms.Message{}))
	}
	r.expectPart("first", admin.Down, "HTTP 401")
}

func TestReadinessFollowsTheStoreAlone(t *testing.T) {
	r := newRig(t)
	expect := func(status int) {
		t.Helper()
		r.wait(readinessLife)
		response := httptest.NewRecorder()
		if r.ServeReadiness(response, httptest.NewRequest(http.MethodGet, "/", nil)); response.Code != status {
			t.Errorf("got %d, want %d", response.Code, status)
		}
	}
	r.users.setDown(true)
	expect(http.StatusOK)
	rename := func(from, to string) {
		_, err := r.sql().ExecContext(t.Context(), "ALTER TABLE "+from+" RENAME TO "+to)
		r.must(err)
	}
	rename("settings", "gone")
	expect(http.StatusServiceUnavailable)
	if status := r.Admin.Status(t.Context()); status.Parts[0].Kind != admin.StorePart || status.Parts[0].Condition != admin.Down {
		t.Errorf("got %+v", status)
	}
	rename("gone", "settings")
	expect(http.StatusOK)
}

func TestChangingTheSecretKeyLosesNothing(t *testing.T) {
	r := newRig(t, withTOTP)
	p, b := r.enrolled("alice")
	for range 4 {
		r.try("bob", "guess")
	}
	old, oldNode := r.config, r.Engine
	r.reload(func(c *Config) { c.SecretKey, c.PreviousSecretKey = strings.Repeat("n", 32), c.SecretKey })
	r.expectPart("secret_key", admin.Warning, "is being changed")
	_, err := New(t.Context(), r.state, old) // a node that has yet to get the new key
	r.must(err)

	r.reload(func(c *Config) { c.PreviousSecretKey = "" })
	r.expectPart("secret_key", admin.OK, "opens the store")
	if status := oldNode.Admin.Status(t.Context()); status.Condition != admin.Down {
		t.Errorf("a node that could not start again reports %+v", status)
	}
	if _, err := New(t.Context(), r.state, old); !errors.Is(err, secret.ErrWrongKey) {
		t.Errorf("the old key got %v", err)
	}
	r.restart()
	b.Fetch(wiki).Expect(200, "user=alice;")
	r.browser().Open(wiki).LogIn("alice", rightPassword).Submit("code", p.code()).Expect(200, "user=alice;")
	r.try("bob", rightPassword).Expect(401)
}
