package engine

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

// giveAliceAnAccount gives alice an account without a login.
func (r *rig) giveAliceAnAccount() {
	_, err := r.accounts.Save(r.t.Context(), delegate.Result{Source: "corp", Properties: delegate.Properties{ID: "1", Username: "alice"}}, r.now())
	r.must(err)
}

func TestAPasswordInTheNameFieldIsRecordedNowhere(t *testing.T) {
	const slip = "Slipped-Marker9"
	answering := func(answer func(name string) error) delegate.Hooks {
		return delegate.Hooks{Authenticate: func(_ context.Context, a delegate.Attempt) (delegate.Properties, error) {
			return delegate.Properties{}, answer(a.Username)
		}}
	}
	for name, hooks := range map[string]delegate.Hooks{
		"no backend knows it":        {},
		"a backend will not say":     answering(func(name string) error { return delegate.Refuse(delegate.InvalidCredentials, "%q failed", name) }),
		"a backend fails, naming it": answering(func(name string) error { return fmt.Errorf("GET /users/%s: timed out", strings.ToLower(name)) }),
		"a hook lets nobody in":      answering(func(string) error { return delegate.Refuse(delegate.NotAuthorized, "closed at night") }),
		"the first hook fails": {GetCredentials: func(context.Context, *http.Request, delegate.Attempt) (delegate.Credentials, error) {
			return delegate.Credentials{}, errors.New("out of order")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			hooks.Name = "own"
			r := newRig(t, func(c *Config) { c.Hooks = []delegate.Hooks{hooks} })
			for range 5 { // the last is throttled
				r.try(slip, "alice")
			}
			r.try(slip+"x", "")
			if written := strings.ToLower(r.logged() + r.storedBytes()); strings.Contains(written, strings.ToLower(slip)) {
				t.Errorf("it was written down:\n%s", r.logged())
			}
			found := r.events(admin.EventQuery{User: strings.ToUpper(slip)})
			if len(found) < 5 || len(found) == len(r.events(admin.EventQuery{})) || !strings.HasPrefix(found[0].Username, "unknown:") {
				t.Errorf("a search for it finds %+v", found)
			}
		})
	}
}

func TestANameThatSomeoneHasIsRecordedWhole(t *testing.T) {
	r := newRig(t)
	r.try("alice", "wrong")
	r.expectAudit("login_refused alice invalid_password") // she has no account yet
	r.loggedIn("alice")
	r.try("alice", "")
	r.expectAudit("login_refused alice invalid_credentials") // no backend was asked
}

// outOfHours refuses as Active Directory does outside a user's logon hours.
type outOfHours struct{}

func (outOfHours) Authenticate(context.Context, delegate.Attempt) (delegate.Properties, error) {
	return delegate.Properties{}, delegate.Refuse(delegate.NotAuthorized, "outside the account's logon hours")
}

func TestABackendsLimitOnAUserIsRecordedUnderTheirName(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Sources[0].Backend = outOfHours{} })
	r.try("alice", "any")
	r.expectAudit("login_refused alice not_authorized")
}
