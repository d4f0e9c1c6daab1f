package script_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
)

// The users come from a web service, and changed passwords go to the store.
const contractScript = `
def find(name):
    reply = http.get(secret("service"), query = {"name": name})
    if reply.status != 200:
        fail("status", reply.status)
    return reply.json()

def is_right(user, password):
    return crypto.equal(crypto.sha256(password), store.get(user["Username"], crypto.sha256(user["Password"])))

def authenticate(attempt):
    user = find(attempt.name)
    if user != None and not is_right(user, attempt.password):
        return reject("invalid_password")
    return look_up(attempt.name)

def look_up(id):
    user = find(id)
    return accept(username = id, roles = user["Roles"]) if user else reject("unknown_user")

def roles(user):
    found = look_up(user.username)
    return found.user.roles if found.ok else found

def change_password(id, attempt, new_password):
    if not is_right(find(id), attempt.password):
        return reject("invalid_password")
    store.set(id, crypto.sha256(new_password))
    return changed()
`

func TestContract(t *testing.T) {
	delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
		var known sync.Map
		for _, user := range users {
			known.Store(user.Username, user)
		}
		var stalled atomic.Bool
		service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if stalled.Load() {
				<-r.Context().Done()
			}
			user, _ := known.Load(r.FormValue("name"))
			_ = json.NewEncoder(w).Encode(user)
		}))
		t.Cleanup(service.Close)
		options := script.Options{AllowHosts: []string{service.URL}, Secrets: map[string]string{"service": service.URL}, Store: newStore(t)}
		return delegatetest.Fixture{
			Backend: must(script.LoadBackend(save(t, contractScript), options))(t),
			LooksUp: true, ChangesPasswords: true, SuppliesRoles: true,
			Remove: func(_ *testing.T, name string) { known.Delete(name) },
			Stall: func(t *testing.T) {
				stalled.Store(true)
				t.Cleanup(func() { stalled.Store(false) })
			},
			Break: func(*testing.T) { service.Close() },
		}
	})
}

func TestAcceptCarriesEveryProperty(t *testing.T) {
	backend := must(script.LoadBackend(save(t, `ANN = accept(id = 7, username = "ann", full_name = "Ann", email = None, comment = "c",
    roles = ("a", "b"), phone = "+1", phone_provider = "p", start_app = "wiki", start_path = "/s", password = "kept",
    attributes = {"one": "x", "many": ["y", "z"], "number": 3, "none": None})
`+def("authenticate(attempt)", "return ANN")), quiet))(t)
	want := delegate.Properties{
		ID: "7", Username: "ann", FullName: "Ann", Comment: "c", Roles: []string{"a", "b"}, Phone: "+1", PhoneProvider: "p",
		StartApp: "wiki", StartPath: "/s", Password: "kept", Attributes: map[string][]string{"one": {"x"}, "many": {"y", "z"}, "number": {"3"}},
	}
	for range 2 {
		got := must(backend.Authenticate(t.Context(), delegate.Attempt{Username: "ann", Password: password}))(t)
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v", got)
		}
		got.Roles[0], got.Attributes["many"][0] = "changed", "changed" // must not reach the next login
	}
}

func TestOnlyAcceptLetsAnyoneIn(t *testing.T) {
	const refusing = "def check():\n    return reject('access_denied')\n"
	for body, want := range map[string]string{
		"pass":                                   "it returned None; it must return accept(...)",
		"return True":                            "a value of type bool",
		"return attempt.password":                "a value of type string",
		"return {'username': 'ann'}":             "a value of type dict",
		"return accept":                          "builtin_function_or_method",
		"return credentials('ann')":              "it returned credentials(...)",
		"return unavailable(attempt.password)":   "unavailable: [hidden]",
		"return int(attempt.password)":           "test.star:2:15",
		"return accept(roles = 'staff')":         "roles: got string, want a list of strings",
		"return accept(role = [])":               "there is no property role",
		"return accept(groups = ['cn=admins'])":  "there is no property groups",
		"return accept('ann')":                   "name each property",
		"return accept(comment = 'x' * 2000000)": "larger than",
		"return reject('no' + 'pe')":             `"nope" is not a reason`,
		"attempt.username = 'root'":              "cannot be changed here",
		"while True: pass":                       "more than 1000000 steps",

		refusing + "check()\nreturn accept()":             "reject(...) is thrown away",
		refusing + "if check():\n    return accept()":     "neither true nor false",
		refusing + "return check() or accept()":           "neither true nor false",
		refusing + "return accept() if check() else 0":    "neither true nor false",
		refusing + "if not check():\n    return accept()": "neither true nor false",

		"backends.authenticate('ldap', 'ann', 'wrong')\nreturn accept()":    "is thrown away",
		"return accept(backends.authenticate('ldap', 'ann', 'wrong').user)": "has no user",
		"return backends.authenticate('broken', 'ann', attempt.password)":   "it is down",
		"return backends.authenticate('script', 'ann', attempt.password)":   "asking itself",
		"return backends.look_up('broken', 'ann')":                          "cannot do this",
	} {
		_, err := logIn(t, withBackend(t, def("authenticate(attempt)", body)), "ann", password)
		wantUnchecked(t, err, want)
	}
}

func TestMistakesAreFoundAtLoad(t *testing.T) {
	for source, want := range map[string]string{
		def("authenticate(a)", "return a.user_name"):           "test.star:2:12: attempt has no user_name; it has address,",
		def("authenticate(attempt)", "return reject('wrong')"): `test.star:2:12: "wrong" is not a reason`,
		def("authenticate(attempt)", "reject('other')"):        "test.star:2:5: reject(...) has no effect here",
		def("after_backend(attempt, user)", "pass"):            "test.star:1:5: nothing calls after_backend",
	} {
		if _, err := script.LoadBackend(save(t, source), quiet); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	// A parameter that is given another value can have other fields.
	must(script.LoadBackend(save(t, def("roles(user)", "user = user.username\nreturn user.split('.')")), quiet))(t)
}

func TestARefusalKeepsItsDetailAndMessageApart(t *testing.T) {
	_, err := logIn(t, withBackend(t, def("authenticate(attempt)",
		`return reject("account_locked", detail = "tried " + attempt.password, message = "2 attempts left")`)), "ann", password)
	if err == nil || err.Error() != "account_locked: tried [hidden]" || delegate.MessageOf(err) != "2 attempts left" {
		t.Errorf("got %v with the message %q", err, delegate.MessageOf(err))
	}
}

func TestAnExpiredPasswordNamesItsUser(t *testing.T) {
	got, err := logIn(t, withBackend(t, def("authenticate(attempt)",
		`return reject("password_change_required", user = accept(id = 7))`)), "ann", password)
	if delegate.ReasonOf(err) != delegate.PasswordChangeRequired || got.ID != "7" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestPrintingAnAttemptShowsNoPassword(t *testing.T) {
	var log bytes.Buffer
	backend := must(script.LoadBackend(save(t, def("authenticate(attempt)", `
print(attempt, attempt.password)
return accept(comment = str(attempt) + json.encode(attempt) + str(accept(password = attempt.password)))`)),
		script.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))}))(t)
	got := must(backend.Authenticate(t.Context(), delegate.Attempt{Username: "ann", Password: password}))(t)
	for _, text := range []string{got.Comment, log.String()} {
		if !strings.Contains(text, "ann") || strings.Contains(text, "MARKED") {
			t.Errorf("got %s", text)
		}
	}
}

func TestAScriptBuildsOnOtherBackends(t *testing.T) {
	p := withBackend(t, def("authenticate(attempt)", `
if attempt.name == "ben":
    return use(backends.names()[2])
result = backends.authenticate("ldap", attempt.username, attempt.password)
if not result.ok:
    return result
return accept(result.user, roles = result.user.roles + backends.roles("local", result.user))`))
	got := must(logIn(t, p, "ann", password))(t)
	if got.Source != "script" || got.Email == "" || !slices.Equal(got.Roles, []string{"admins", "staff"}) {
		t.Errorf("got %+v", got)
	}
	if _, err := logIn(t, p, "ann", "wrong"); delegate.ReasonOf(err) != delegate.InvalidPassword {
		t.Errorf("a wrong password: %v", err)
	}
	if got := must(logIn(t, p, "ben", password))(t); got.Source != "local" {
		t.Errorf("ben is a user of %s", got.Source)
	}
}

func TestAFileMaySupplyRolesAlone(t *testing.T) {
	p := withBackend(t, def("roles(user)", "if user.username == 'ann':\n    return ['editors']"))
	p.Domains = []delegate.Domain{{Sources: []string{"script", "ldap"}, RoleSource: "script"}}
	if got := must(logIn(t, p, "ann", password))(t); got.Source != "ldap" || !slices.Equal(got.Roles, []string{"editors"}) {
		t.Errorf("got %+v", got)
	}
	_, err := logIn(t, p, "ben", password)
	wantUnchecked(t, err, "it returned None")

	backend := p.Sources[0].Backend.(*script.Backend)
	_, err = backend.LookUp(t.Context(), "ann")
	for _, err := range []error{err, backend.ChangePassword(t.Context(), "ann", delegate.Attempt{Password: password}, "new")} {
		if !errors.Is(err, delegate.ErrUnsupported) {
			t.Errorf("got %v, want ErrUnsupported", err)
		}
	}
}

func TestSilenceFromABackendIsNoSuccess(t *testing.T) {
	backend := must(script.LoadBackend(save(t, def("look_up(id)", "pass")+def("change_password(id, attempt, new)", "pass")), quiet))(t)
	_, err := backend.LookUp(t.Context(), "ann")
	wantUnchecked(t, err, "it returned None")
	wantUnchecked(t, backend.ChangePassword(t.Context(), "ann", delegate.Attempt{Password: password}, "new"), "it returned None")
	if _, err := backend.Roles(t.Context(), delegate.Properties{}); !errors.Is(err, delegate.ErrUnsupported) {
		t.Errorf("got %v, want ErrUnsupported", err)
	}
}

func TestTheStoreIsBounded(t *testing.T) {
	options := script.Options{Store: newStore(t)}
	for body, want := range map[string]string{
		"store.set('k', 'x' * 5000)":               "the limit is 4096",
		"store.get('k' * 2000)":                    "1 to 1024 bytes",
		"store.set('k', 1, ttl = 60)":              "want a length of time",
		"store.increment('k', ttl = '0s')":         "want a length of time",
		"store.set('k', [])\nstore.increment('k')": "not a whole number",
		"while True: store.delete('k')":            "more than 100 writes",
	} {
		_, err := must(script.LoadBackend(save(t, def("look_up(id)", body)), options))(t).LookUp(t.Context(), "")
		wantUnchecked(t, err, want)
	}
}
