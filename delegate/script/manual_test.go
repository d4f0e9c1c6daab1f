package script_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"math/big"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

// showing is a body that refuses with the values of some expressions as its message.
func showing(expressions string) string {
	return `return reject("other", message = " ".join([str(v) for v in [` + expressions + `]]))`
}

func TestEachArgumentHoldsWhatTheManualSays(t *testing.T) {
	attempt := delegate.Attempt{
		Service: delegate.Basic, Application: "client:app", Address: netip.MustParseAddr("::ffff:192.0.2.1"), Username: `Main\ Ann`, Password: "pw",
	}
	user := delegate.Result{Source: "ldap", Domain: "main", Properties: delegate.Properties{ID: "7", Username: "ann", Groups: []string{"cn=a,dc=b"}}}
	request := httptest.NewRequest(http.MethodPut, "https://Wiki.Example.com.:8443/a?q=1&q=2", strings.NewReader("body"))
	request.Header = http.Header{"X-Tag": {"a", "b"}, "Cookie": {"c=1; c=2"}}
	request.TLS = &tls.ConnectionState{HandshakeComplete: true, PeerCertificates: []*x509.Certificate{{
		Raw: []byte("abc"), Subject: pkix.Name{CommonName: "kiosk"}, Issuer: pkix.Name{CommonName: "ca"}, SerialNumber: big.NewInt(255), NotAfter: time.Unix(9, 0),
		DNSNames: []string{"k.test"}, EmailAddresses: []string{"k@k.test"}, URIs: []*url.URL{{Scheme: "spiffe", Host: "k"}},
	}}}
	logIn := func(p *delegate.Pipeline) error { return second(p.Authenticate(t.Context(), attempt, nil)) }
	first := func(p *delegate.Pipeline) error { return second(p.Credentials(t.Context(), request, attempt)) }
	for _, c := range []struct {
		signature, expressions, want string
		call                         func(*delegate.Pipeline) error
	}{
		{"authenticate(a)", "repr(a.username), a.name, a.password, a.domain, a.service, a.application, a.address, a.supplied, a.recheck, a.dry_run",
			`" Ann" ann pw main basic client:app 192.0.2.1 False False False`, logIn},
		{"after_backend(a, u)", "repr(a.password), a.recheck, a.address, u.id, u.password_changed, u.attributes", `"" True 192.0.2.1 7 None {}`,
			func(p *delegate.Pipeline) error { return second(p.Recheck(t.Context(), attempt, user)) }},
		{"after_identity(a, p)", "repr(a.password), repr(a.address), p.subject, p.backend, p.domain, p.groups", `"" "" s1 ldap main ["cn=a,dc=b"]`,
			func(p *delegate.Pipeline) error {
				return p.AfterIdentity(t.Context(), delegate.Attempt{Password: "pw"}, delegate.Seal("s1", user))
			}},
		{"send_token(a, u, t)", `repr(a.password), len(t.code), t.phone, t.phone_provider, t.life == 5 * time.minute, t.delivered, "code" in json.encode(t)`,
			`"" 6 +1 acme True False False`, func(p *delegate.Pipeline) error {
				return second(p.SendToken(t.Context(), attempt, user.Properties, delegate.Token{Phone: "+1", PhoneProvider: "acme", Life: 5 * time.Minute}))
			}},
		{"change_password(a, u, new)", "a.password, u.id, new", "pw 7 new", func(p *delegate.Pipeline) error {
			return p.ChangePassword(t.Context(), attempt, delegate.Result{LoginName: "ann", Properties: user.Properties}, "new", nil)
		}},
		{"get_credentials(r)", `r.method, r.host, r.path, r.tls, r.headers["x-TAG"], "X-tag" in r.headers, r.query, r.cookies, r.service, r.verified_certificate`,
			`PUT wiki.example.com /a True a, b True {"q": "1"} {"c": "1"} basic None`, first},
		{"get_credentials(r)", `[k for k in ["query", "cookies", "headers"] if k in json.encode(r)], "1970-01-01T00:00:09Z" in json.encode(r)`, "[] True", first},
		{"get_credentials(r)", `[(c.verified, c.fingerprint[:8], c.root_fingerprint, c.subject, c.common_name, c.issuer, c.serial, c.dns_names, c.emails, c.uris, c.not_after.unix) for c in r.certificates]`,
			`[(False, "ba7816bf", "", "CN=kiosk", "kiosk", "CN=ca", "ff", ["k.test"], ["k@k.test"], ["spiffe://k"], 9)]`, first},
	} {
		p := hook(t, c.signature, showing(c.expressions))
		p.Domains = []delegate.Domain{{Name: "main", Sources: []string{"ldap"}}}
		if err := c.call(p); delegate.MessageOf(err) != c.want {
			t.Errorf("%s: got %q from %v, want %q", c.signature, delegate.MessageOf(err), err, c.want)
		}
	}
}

func second[T any](_ T, err error) error { return err }

func TestEachCallGivesWhatTheManualSays(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	options := script.Options{Store: newStore(t), Now: func() time.Time { return now }}
	// The rows run in order, a minute apart, and each is a script of its own.
	for _, c := range [][2]string{
		{`accept().ok, reject("other").ok, use("ldap").ok, reject("account_locked").reason, accept(id = 7).user.id`, "True False False account_locked 7"},
		{`accept(roles = [5, "a"], attributes = {"n": [1]}).user.roles, accept(attributes = {"n": [1]}).user.attributes`, `["5", "a"] {"n": ["1"]}`},
		{`backends.names(), backends.look_up("ldap", "id-ben").user.username`, `["ldap", "local", "broken"] ben`},
		{`len(crypto.random()), crypto.sha512("")[:8], crypto.hmac("", "", "sha1")[:8], crypto.hash_password("a")[:10]`, "26 cf83e135 fbdb1d1b $argon2id$"},
		{`json.decode("\ufeff[1]"), time.parse_time("2026-03-01T09:30:00Z").unix, len(set([1, 1])), len(range(1000000))`, "[1] 1772357400 1 1000000"},
		{`store.get("k"), store.get("k", 5), store.set("k", {"a": [1]}), store.set("brief", 1, ttl = "90s"), store.increment("n", 2, ttl = "90s")`, "None 5 None None 2"},
		{`store.get("k"), store.get("brief"), store.increment("n", ttl = time.hour)`, `{"a": [1]} 1 3`},
		{`store.get("k"), store.get("brief"), store.get("n"), store.delete("k"), store.get("k")`, `{"a": [1]} None None None None`},
	} {
		now = now.Add(time.Minute)
		_, err := logIn(t, withHooks(t, save(t, def("authenticate(attempt)", showing(c[0]))), options), "ann", password)
		if delegate.MessageOf(err) != c[1] {
			t.Errorf("%s: got %q from %v, want %q", c[0], delegate.MessageOf(err), err, c[1])
		}
	}
}

func TestEveryReasonInTheManualIsOne(t *testing.T) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("../../docs/scripts.md"))(t)), "The reasons are ")
	list, _, _ := strings.Cut(rest, ".")
	reasons := regexp.MustCompile("`(\\w+)`").FindAllStringSubmatch(list, -1)
	for _, reason := range reasons {
		if _, err := logIn(t, withBackend(t, def("authenticate(a)", `return reject("`+reason[1]+`") if a.name == "ann" else None`)), "ann", "wrong"); delegate.ReasonOf(err) == "" {
			t.Errorf("%s: %v", reason[1], err)
		}
	}
	if len(reasons) != 17 {
		t.Errorf("the manual lists %d reasons", len(reasons))
	}
}

type withholding struct{ table }

func (withholding) Authenticate(context.Context, delegate.Attempt) (delegate.Properties, error) {
	return delegate.Properties{Withheld: []string{"temps"}, UnknownRoles: []string{"guests"}}, nil
}

func TestAUserBuiltOnAnotherKeepsWhatADenyRuleMustSee(t *testing.T) {
	p := withBackend(t, def("authenticate(attempt)", `return accept(backends.authenticate("ldap", "ann", "pw").user, roles = ["staff"])`))
	p.Sources[1].Backend = withholding{}
	if got := must(logIn(t, p, "ann", password))(t); !slices.Equal(got.Withheld, []string{"temps"}) || !slices.Equal(got.UnknownRoles, []string{"guests"}) {
		t.Errorf("got %+v", got)
	}
}

func TestADetailDoesNotGiveAwayAPasswordThatIsOneOfItsWords(t *testing.T) {
	for detail, want := range map[string]string{
		`"wrong password for this user"`:         "wrong password for this user",
		`"wrong password for %s" % attempt.name`: sandbox.Withheld,
		`"NO SUCH LUCK".lower()`:                 sandbox.Withheld, // or the gap above would show what the text held
		`"wrong password: " + attempt.password`:  sandbox.Withheld,
		`"WRONG PASSWORD".lower()`:               sandbox.Withheld, // as if a server had said it
	} {
		_, err := logIn(t, withBackend(t, def("authenticate(attempt)", `return reject("other", detail = `+detail+`)`)), "ann", "password")
		if err == nil || err.Error() != "other: "+want {
			t.Errorf("%s: got %v, want %q", detail, err, want)
		}
	}
}

func TestNoFailureIsToldInGosWords(t *testing.T) {
	for body, want := range map[string]string{
		`base64.decode("!")`:           "the text is not Base64",
		`time.parse_time("yesterday")`: `"yesterday" is not a time in the form of "2006-01-02T15:04:05Z"`,
		`json.decode(b"\"m\xfc\"")`:    "not UTF-8",
	} {
		_, err := logIn(t, withBackend(t, def("authenticate(attempt)", body)), "ann", password)
		wantUnchecked(t, err, want)
	}
}
