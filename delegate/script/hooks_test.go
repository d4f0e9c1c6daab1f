package script_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

func hook(t *testing.T, signature, body string) *delegate.Pipeline {
	t.Helper()
	return withHooks(t, save(t, def(signature, body)), quiet)
}

// hookCalls has, for each hook, a call of the pipeline that reaches it.
func hookCalls(t *testing.T) map[string]func(*delegate.Pipeline) error {
	attempt := delegate.Attempt{Username: "ann", Password: password}
	user := delegate.Result{Source: "ldap", LoginName: "ann"}
	login := func(p *delegate.Pipeline) error {
		_, err := logIn(t, p, "ann", password)
		return err
	}
	return map[string]func(*delegate.Pipeline) error{
		"get_credentials(request)": func(p *delegate.Pipeline) error {
			_, err := p.Credentials(t.Context(), httptest.NewRequest(http.MethodGet, "/", nil), attempt)
			return err
		},
		"authenticate(attempt)":           login,
		"before_backend(attempt)":         login,
		"after_backend(attempt, user)":    login,
		"after_properties(attempt, user)": login,
		"send_token(attempt, user, token)": func(p *delegate.Pipeline) error {
			_, err := p.SendToken(t.Context(), attempt, user.Properties, delegate.Token{})
			return err
		},
		"after_identity(attempt, principal)": func(p *delegate.Pipeline) error {
			return p.AfterIdentity(t.Context(), attempt, delegate.Seal("1", user))
		},
		"change_password(attempt, user, new_password)": func(p *delegate.Pipeline) error {
			// The backend cannot change passwords, so this shows that it was asked.
			if err := p.ChangePassword(t.Context(), attempt, user, "new", nil); err == nil {
				return errors.New("the hook claims a change")
			} else if !errors.Is(err, delegate.ErrUnsupported) {
				return err
			}
			return nil
		},
	}
}

func TestEveryHookCanPassVetoOrFail(t *testing.T) {
	for signature, call := range hookCalls(t) {
		t.Run(signature, func(t *testing.T) {
			if err := call(hook(t, signature, "pass")); err != nil {
				t.Errorf("None: %v", err)
			}
			err := call(hook(t, signature, "return reject('not_authorized', message = 'No.')"))
			if delegate.ReasonOf(err) != delegate.NotAuthorized || delegate.MessageOf(err) != "No." {
				t.Errorf("a veto: %v", err)
			}
			for body, want := range map[string]string{
				"return False": "type bool", "return ''": "type string", "return unavailable('down')": "down", "fail('oops')": "oops",
			} {
				wantUnchecked(t, call(hook(t, signature, body)), want)
			}
			if signature != "authenticate(attempt)" {
				wantUnchecked(t, call(hook(t, signature, "return accept()")), "it returned accept(...)")
			}
		})
	}
}

func TestPassingLetsNoWrongPasswordIn(t *testing.T) {
	if _, err := logIn(t, hook(t, "authenticate(attempt)", "pass"), "ann", "wrong"); delegate.ReasonOf(err) != delegate.InvalidPassword {
		t.Errorf("got %v", err)
	}
}

func TestChangesCountWhetherOrNotTheUserIsReturned(t *testing.T) {
	for _, signature := range []string{"after_backend(attempt, user)", "after_properties(attempt, user)"} {
		for _, end := range []string{"", "return user"} {
			got := must(logIn(t, hook(t, signature, "user.roles.remove('staff')\nuser.roles += ['guests']\n"+
				"user.attributes['via'] = attempt.service\nuser.full_name = 'Ann'\n"+end), "ann", password))(t)
			if !slices.Equal(got.Roles, []string{"guests"}) || got.FullName != "Ann" || got.Email == "" || got.Attributes["via"][0] != "browser" {
				t.Errorf("%s, %q: got %+v", signature, end, got)
			}
		}
	}
}

func TestAChangeThatCannotCountIsAnError(t *testing.T) {
	for signature, bodies := range map[string]map[string]string{
		"after_backend(attempt, user)": {
			"user.id = 'root'":                               "user.id cannot be changed",
			"user.groups.append('cn=admins')":                "frozen list",
			"user.roles = 'admins'":                          "user.roles: got string",
			"user.roles = ['r'] * 100000":                    "larger than",
			"user.attributes['me'] = user":                   "holds itself",
			"attempt.username = 'root'":                      "cannot be changed",
			"return attempt":                                 "type attempt",
			"return backends.look_up('local', user.id).user": "the user that it was given",
		},
		"before_backend(attempt)":            {"attempt.password = 'x'": "cannot be changed", "attempt.username = None": "must be strings"},
		"after_identity(attempt, principal)": {"principal.roles.append('a')": "frozen list", "principal.email = ''": "cannot be changed"},
		"send_token(attempt, user, token)": {
			"token.code = '000000'":                             "cannot be changed",
			"token.phone = '+1'":                                "cannot be changed",
			"token.delivered = 'no'":                            "True or False",
			"token.set_format('01', 6)":                         "as hard to guess",
			"fail(token.code)":                                  "fail: [hidden]",
			"token.set_format('ABCDEFGH', 9)\nfail(token.code)": "[hidden]",
		},
		"get_credentials(request)": {"return backends.authenticate('ldap', 'ann', 'hunch')": "no limit on guessing"},
	} {
		for body, want := range bodies {
			wantUnchecked(t, hookCalls(t)[signature](hook(t, signature, body)), want)
		}
	}
}

func TestBeforeBackendChangesTheNameAndDomain(t *testing.T) {
	p := hook(t, "before_backend(attempt)", "attempt.username = attempt.name.removeprefix('x-')\nattempt.domain = 'other'")
	p.Domains = []delegate.Domain{{Name: "main", Sources: []string{"ldap"}}, {Name: "other", Sources: []string{"local"}}}
	if got := must(logIn(t, p, "X-Ann", password))(t); got.Username != "ann@other" || got.Source != "local" {
		t.Errorf("got %+v", got)
	}
	if _, err := logIn(t, p, "x-", password); delegate.ReasonOf(err) != delegate.InvalidUsername {
		t.Errorf("a name that became empty: %v", err)
	}
}

func TestSendTokenSetsFormatTextAndDelivery(t *testing.T) {
	p := hook(t, "send_token(attempt, user, token)",
		"token.set_format('ABCDEFGH', 8)\ntoken.text = user.username + token.phone + token.code\ntoken.delivered = True")
	got := must(p.SendToken(t.Context(), delegate.Attempt{}, delegate.Properties{Username: "ann"}, delegate.Token{Phone: "+1"}))(t)
	if !regexp.MustCompile(`^[A-H]{8}$`).MatchString(got.Code()) || got.Text != "ann+1"+got.Code() || !got.Delivered {
		t.Errorf("got %+v", got)
	}
}

func TestChangePasswordTurnsDownOrChanges(t *testing.T) {
	p := hook(t, "change_password(attempt, user, new_password)",
		"return changed() if len(new_password) > 10 else reject_password(new_password + ' is too short.')")
	change := func(to string) error {
		return p.ChangePassword(t.Context(), delegate.Attempt{Password: password}, delegate.Result{Source: "ldap", LoginName: "ann"}, to, nil)
	}
	if policy, ok := errors.AsType[*delegate.PolicyError](change("MARKED-1")); !ok || policy.Message != "[hidden] is too short." {
		t.Errorf("got %v", policy)
	}
	if policy, ok := errors.AsType[*delegate.PolicyError](change("MARKED")); !ok || policy.Message != "That password is not allowed. Choose another." {
		t.Errorf("for a password that may be a word, got %v", policy)
	}
	if err := change("long enough to do"); err != nil {
		t.Error(err)
	}
}

func TestGetCredentialsSeesTheRequest(t *testing.T) {
	request := httptest.NewRequest(http.MethodGet, "https://Wiki.Example.com:8443/a%20b?who=ann", nil)
	request.Header.Set("X-Password", password)
	request.Header.Set("Authorization", "Bearer MARKED-token")
	request.AddCookie(&http.Cookie{Name: "id", Value: "MARKED-cookie-value"})
	supply := func(body string) (delegate.Attempt, error) {
		return hook(t, "get_credentials(request)", body).Credentials(t.Context(), request, delegate.Attempt{Username: "typed"})
	}

	got := must(supply(`return credentials(request.query["who"], request.headers["x-password"], request.host + request.path)`))(t)
	if want := (delegate.Attempt{Username: "ann", Password: password, Domain: "wiki.example.com/a b", Supplied: true}); got != want {
		t.Errorf("got %+v", got)
	}
	_, err := supply(`fail(request, request.headers, request.cookies, request.headers["authorization"])`)
	wantUnchecked(t, err, "Bearer [hidden]")

	// Or a visitor could pass for someone whom the hook vouches for, by leaving the header out.
	for _, missing := range []string{`request.headers.get("absent")`, `request.headers.get("absent", "")`} {
		if _, err := supply(`return credentials("ann", ` + missing + `)`); delegate.ReasonOf(err) != delegate.InvalidCredentials {
			t.Errorf("%s: got %v", missing, err)
		}
	}
}
