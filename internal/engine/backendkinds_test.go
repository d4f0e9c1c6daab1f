package engine

import (
	"database/sql"
	"encoding/base64"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/osbackend"
	"github.com/gatehouse-auth/gatehouse/delegate/remote"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/delegate/sqlbackend"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// kindOfBackend is a real backend whose one user is carl, with the role crew.
type kindOfBackend struct {
	source delegate.Source
	remove func()

	// spoil makes it fail. It is nil for the local table, which fails only with the store.
	spoil func()
}

var backendKey = remote.Key{Name: "main", Secret: secretKey}

var kindsOfBackend = map[string]func(*testing.T, *rig) kindOfBackend{
	"local": func(t *testing.T, r *rig) kindOfBackend {
		r.reload(withLocal)
		r.must(r.Admin.AddUser(t.Context(), "test", admin.NewUser{Username: "carl", Password: rightPassword, Roles: []string{"crew"}}))
		return kindOfBackend{source: delegate.Source{Name: local.Name}, remove: func() { r.must(r.Admin.Delete(t.Context(), "test", "carl")) }}
	},
	"script": func(t *testing.T, r *rig) kindOfBackend {
		backend, err := script.LoadBackend(saveScript(t, `
def look_up(id):
    state = json.decode(store.get("state", "1"))
    return accept(id = id, roles = ["crew"]) if id == "carl" and state else reject("unknown_user")
def authenticate(attempt):
    found = look_up(attempt.name)
    return reject("invalid_password") if found.ok and attempt.password != "correct horse" else found
`), script.Options{Store: r.ScriptStore()})
		r.must(err)
		set := func(state string) func() {
			return func() { r.must(r.ScriptStore().Set(t.Context(), "state", state, r.now(), time.Time{})) }
		}
		return kindOfBackend{delegate.Source{Name: "script", Backend: backend}, set(`"0"`), set(`"{"`)}
	},
	"sql": func(t *testing.T, r *rig) kindOfBackend {
		path := filepath.Join(t.TempDir(), "shop.db")
		run := func(query string, args ...any) {
			db, err := sql.Open("sqlite", path)
			r.must(err)
			defer db.Close()
			_, err = db.ExecContext(t.Context(), query, args...)
			r.must(err)
		}
		hash, err := bcrypt.GenerateFromPassword([]byte(rightPassword), bcrypt.MinCost)
		r.must(err)
		run(`CREATE TABLE users AS SELECT 17 AS id, 'carl' AS username, $1 AS password_hash`, string(hash))
		backend, err := sqlbackend.New(sqlbackend.Config{
			Driver: sqlbackend.SQLite, Source: path, Timeout: time.Minute, LoginQuery: `SELECT * FROM users WHERE username = @username`,
			LookUpQuery: `SELECT * FROM users WHERE id = @id`, RolesQuery: `SELECT 'crew' FROM users WHERE id = @id`,
		})
		r.must(err)
		return kindOfBackend{delegate.Source{Name: "sql", Backend: backend}, func() { run(`DELETE FROM users`) }, func() { r.must(os.Remove(path)) }}
	},
	"os": func(t *testing.T, r *rig) kindOfBackend {
		host := testenv.NewHost(t)
		host.AddUser(t, "carl", 1500, rightPassword, "crew")
		backend, err := osbackend.New(osbackend.Config{Pamtester: host.Pamtester, Env: host.Env, Timeout: time.Minute})
		r.must(err)
		return kindOfBackend{delegate.Source{Name: "os", Backend: backend}, func() { host.RemoveUser(t, "carl") }, func() {
			host.AddUser(t, "carl", 1500, rightPassword)
			host.SetService(t, "auth required pam_debug.so auth=authinfo_unavail")
		}}
	},
	"http": func(t *testing.T, r *rig) kindOfBackend {
		service := testenv.StartPythonBackend(t, "../..", secretKey)
		service.AddUser(t, "carl", rightPassword, "crew")
		backend, err := remote.NewHTTP(remote.HTTP{URL: service.URL}, remote.Config{Key: backendKey, Timeout: time.Minute})
		r.must(err)
		return kindOfBackend{delegate.Source{Name: "http", Backend: backend}, r.writing(service.UsersFile, "{}"), r.writing(service.UsersFile, "{")}
	},
	"command": func(t *testing.T, r *rig) kindOfBackend {
		shell := testenv.NewShellBackend(t, "../..", secretKey)
		shell.AddUser(t, "carl", rightPassword, "crew")
		backend, err := remote.NewCommand(remote.Command{Path: shell.Program, Args: []string{shell.KeyFile, shell.UsersFile}}, remote.Config{Key: backendKey, Timeout: time.Minute})
		r.must(err)
		return kindOfBackend{delegate.Source{Name: "command", Backend: backend}, r.writing(shell.UsersFile, "other:x:"), r.writing(shell.KeyFile, "")}
	},
	"registry": func(t *testing.T, r *rig) kindOfBackend {
		registry := buildRig(t, func(c *Config) { c.Members, c.AccountFailures = []Member{{Key: backendKey}}, 100 })
		registry.users.do(func() { clear(registry.users.users) })
		registry.users.add("17", "carl", "crew")
		server := httptest.NewServer(registry.registry)
		t.Cleanup(server.Close)
		backend, err := remote.NewHTTP(remote.HTTP{URL: server.URL}, remote.Config{Key: backendKey, Timeout: time.Minute, Now: registry.now})
		r.must(err)
		return kindOfBackend{delegate.Source{Name: "registry", Backend: backend}, func() { registry.users.do(func() { clear(registry.users.users) }) }, func() { registry.users.setDown(true) }}
	},
}

func (r *rig) writing(path, text string) func() {
	return func() { r.must(os.WriteFile(path, []byte(text), 0o600)) }
}

// expectOnEveryWay tries a password by each way in. An accepted user must have all the roles.
func (r *rig) expectOnEveryWay(username, password, outcome string, roles ...string) {
	r.t.Helper()
	expect := func(way, got, shown string) {
		r.t.Helper()
		roles := slices.DeleteFunc(slices.Clone(roles), func(role string) bool { return strings.Contains(shown, strings.ReplaceAll(role, "SERVICE", way)) })
		if got != outcome || len(roles) > 0 {
			r.t.Errorf("%s by %s was %s, want %s; it lacks %q in %.300s", username, way, got, outcome, roles, shown)
		}
	}
	expectPage := func(way string, page *visitor.Page, shown string) {
		r.t.Helper()
		expect(way, map[int]string{200: "accepted", 400: "refused", 401: "refused", 503: "unavailable"}[page.Status], shown)
	}
	r.wait(15 * time.Minute) // so that no limit on guesses, and no remembered password, decides

	page := r.browser().Open(wiki).LogIn(username, password)
	expectPage("browser", page, page.Body)
	page = r.program(wiki, "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(username+":"+password)))
	expectPage("basic", page, page.Body)
	page = r.passwordGrant(username, password)
	if page.Status == 200 {
		page = r.userinfo(r.tokensIn(page).Access)
	}
	expectPage("password_grant", page, page.Body)

	user, err := r.backendFor("branch").Authenticate(r.t.Context(), delegate.Attempt{Username: username, Password: password})
	got := "accepted"
	if delegate.ReasonOf(err) != "" {
		got = "refused"
	} else if err != nil {
		got = "unavailable"
	}
	expect("registry", got, fmt.Sprint(user.Roles, err))
	report := r.check(username, password)
	expect("browser", report.Outcome, fmt.Sprint(report.User, report.Why))
}

var gosWords = regexp.MustCompile(`dial tcp|json:|context (deadline|canceled)|exec:|fork/exec|EOF|no such file|unable to open`)

func TestEveryKindOfBackendAnswersAlikeOnEveryWayIn(t *testing.T) {
	if testenv.OnPostgres() {
		t.Skip("the store plays no part")
	}
	for name, open := range kindsOfBackend {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withLoginSite, withClients, withClient(withEveryGrant), func(c *Config) { c.AccountFailures, c.IdleTimeout = 100, 24*time.Hour })
			r.rules["/"].Basic = true
			kind := open(t, r)
			r.reload(func(c *Config) { c.Sources = []delegate.Source{kind.source, {Name: "corp", Backend: r.users}} })
			r.useHooks(`
def after_backend(attempt, user):
    user.roles.append("by-" + attempt.service)
    user.full_name = "Checked again" if attempt.recheck else ""
`)
			r.expectOnEveryWay("carl", rightPassword, "accepted", "crew", "by-SERVICE")
			r.expectOnEveryWay("carl", "a guess", "refused")
			r.expectOnEveryWay("carl", "", "refused")
			r.expectOnEveryWay("alice", rightPassword, "accepted", "staff") // of the next backend

			b := r.loggedIn("carl")
			r.wait(5 * time.Minute)
			b.Fetch(wiki).Expect(200, "user=carl;", "crew", "by-browser", "name=Checked again;")
			kind.remove()
			r.wait(5 * time.Minute)
			b.Fetch(wiki).Expect(401)
			if kind.spoil == nil {
				return
			}

			kind.spoil()
			r.users.add("9", "carl")
			tried := r.users.triedPasswords()
			r.expectOnEveryWay("carl", rightPassword, "unavailable")
			if r.users.triedPasswords() != tried || r.count("audit WHERE kind = 'login_unavailable'") != 4 || gosWords.MatchString(r.logged()) {
				t.Errorf("the next backend was asked, or the failure is not audited in plain words:\n%s", r.logged())
			}
		})
	}
}

func TestEveryHookVetoesAndFailsAlikeOnEveryWayIn(t *testing.T) {
	r := newRig(t, withLoginSite, withClients, withClient(withEveryGrant), func(c *Config) { c.AccountFailures = 100 })
	r.rules["/"].Basic = true
	for _, hook := range []string{"authenticate(a)", "before_backend(a)", "after_backend(a, u)", "after_properties(a, u)"} {
		for body, outcome := range map[string]string{"pass": "accepted", "return reject('other')": "refused", "return unavailable()": "unavailable"} {
			r.useHooks("def " + hook + ":\n    " + body)
			r.expectOnEveryWay("alice", rightPassword, outcome)
		}
	}
}
