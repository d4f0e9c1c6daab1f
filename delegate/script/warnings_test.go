package script_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
)

func warningsOf(t *testing.T, path string) string {
	t.Helper()
	options := script.Options{AllowHosts: []string{"hr.example.com"}, Secrets: map[string]string{"kiosk_ca": "x"}}
	p := delegate.Pipeline{Sources: tables(), Domains: []delegate.Domain{{Sources: []string{"ldap", "local"}}}}
	return strings.Join(must(script.LoadHooks(path, options))(t).Warnings(t.Context(), p.Backends()), "\n")
}

func TestALineThatIsSureToFailIsAWarning(t *testing.T) {
	for signature, bodies := range map[string]map[string]string{
		"authenticate(attempt)": {
			`return use("ldpa")`:                            `2:16: use: no backend is named "ldpa"; the backends are ldap, local, broken`,
			`return use(backend = "broken")`:                "checks passwords for no domain",
			`return backends.look_up("sql", "1")`:           `backends.look_up: no backend is named "sql"`,
			`return accept(role = ["staff"])`:               "2:12: accept has no parameter role; it takes (user, id,",
			`return reject("other", details = "")`:          "reject has no parameter details",
			`return reject(reason = "wrong")`:               `"wrong" is not a reason`,
			`return reject()`:                               "reject needs the argument reason",
			`return reject("other", reason = "other")`:      "given reason twice",
			`return changed()`:                              "authenticate cannot return changed(...)",
			`return False`:                                  "cannot return False",
			`attempt.username = "x"`:                        "attempt.username cannot be assigned in authenticate",
			`crypto.equal("a", "b", "c")`:                   "too many arguments",
			`crypto.hmac("k", "d", "md5")`:                  `no algorithm "md5"`,
			`http.post("https://hr.example.com", data = 1)`: "http.post has no parameter data",
			`http.get("https://crm.example.com/x")`:         "add it to allow_hosts",
			`http.get("hr.example.com")`:                    "must begin with https://",
			`store.set("k", 1, ttl = 60)`:                   "want a length of time",
			`net.contains("10.0.0.0", attempt.address)`:     "is not a network",
			`secret(name = "other")`:                        `no secret is named "other"`,
			`_own(1, c = 2)`:                                "_own has no parameter c",
			`_own()`:                                        "_own needs the argument a",

			`_own(1, b = 2); _own(*[1]); store.set("k", 1, ttl = "1m"); http.get("https://HR.example.com/%s" % 1)`: "",
			"def inner():\n    return False\nreturn accept(**{}) if inner() else use('local')":                     "",
		},
		"after_backend(attempt, user)": {
			`return accept()`: "after_backend cannot return accept(...)", `user.id = "1"`: "user.id cannot be assigned",
			`user.roles += ["a"]; user.attributes["a"] = "b"`: "",
		},
		"after_properties(user, attempt)":  {`pass`: "user is in the wrong place; write after_properties(attempt, user)"},
		"send_token(attempt, user, token)": {`token.set_format("AB", size = 9)`: "has no parameter size"},
		"get_credentials(r)": {
			`return backends.authenticate("ldap", "a", "b")`: "not available in get_credentials",
			`print(r.page.url)`:                "request.page has no url",
			`print(r.verified_certificate.cn)`: "has no cn",
		},
	} {
		for body, want := range bodies {
			got := warningsOf(t, save(t, def(signature, body)+def("_own(a, b = 1)", "pass")))
			if !strings.Contains(got, want) || (got == "") != (want == "") {
				t.Errorf("%s: got %q, want %q", body, got, want)
			}
		}
	}
}

func TestTheExamplesHaveNoWarnings(t *testing.T) {
	for _, path := range must(filepath.Glob(examples + "*.star"))(t) {
		if got := warningsOf(t, path); got != "" {
			t.Error(got)
		}
	}
}
