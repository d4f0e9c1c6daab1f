package gate

import (
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

func TestWhomARuleAdmits(t *testing.T) {
	zoe := &session.Session{Principal: delegate.Seal("1", delegate.Result{
		Source: "ldap", Domain: "corp", Properties: delegate.Properties{Username: "zoë", Roles: []string{"Domain Users", "ops"}},
	})}
	users := func(names ...string) People { return NewPeople(names, nil) }
	roles := func(names ...string) People { return NewPeople(nil, names) }
	for name, c := range map[string]struct {
		rule   Rule
		admits bool
	}{
		"no allow admits":        {admits: true},
		"any one allow admits":   {rule: Rule{Allow: NewPeople([]string{"bob"}, []string{"x", "DOMAIN users"})}, admits: true},
		"decomposed accent":      {rule: Rule{Allow: users("ZOE\u0308")}, admits: true},
		"not allowed":            {rule: Rule{Allow: roles("op", "Domain")}},
		"a name is not a role":   {rule: Rule{Allow: NewPeople([]string{"ops"}, []string{"zoë"})}},
		"deny by role wins":      {rule: Rule{Allow: users("zoë"), Deny: roles("OPS")}},
		"deny by name wins":      {rule: Rule{Allow: roles("ops"), Deny: users("Zoë")}},
		"own backend and domain": {rule: Rule{Backends: []string{"local", "ldap"}, Domains: []string{"corp"}}, admits: true},
		"another backend":        {rule: Rule{Backends: []string{"local"}}},
		"another domain":         {rule: Rule{Domains: []string{"partners"}}},
	} {
		if err := c.rule.Check(delegate.Browser, zoe); (err == nil) != c.admits {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestOnlyATruePreflightIsOne(t *testing.T) {
	preflight := func(change func(*http.Request)) bool {
		r := httptest.NewRequest(http.MethodOptions, "/api", nil)
		r.Header.Set("Origin", "https://app.example")
		r.Header.Set("Access-Control-Request-Method", "POST")
		change(r)
		return IsPreflight(r)
	}
	if !preflight(func(*http.Request) {}) {
		t.Error("a true preflight was not recognised")
	}
	for name, change := range map[string]func(*http.Request){
		"GET":             func(r *http.Request) { r.Method = http.MethodGet },
		"no origin":       func(r *http.Request) { r.Header.Del("Origin") },
		"no method":       func(r *http.Request) { r.Header.Del("Access-Control-Request-Method") },
		"a body":          func(r *http.Request) { r.ContentLength = -1 },
		"an upgrade":      func(r *http.Request) { r.Header.Set("Upgrade", "h2c") },
		"credentials":     func(r *http.Request) { r.SetBasicAuth("a", "b") },
		"override header": func(r *http.Request) { r.Header.Set("X-HTTP-Method-Override", "GET") },
		"override field":  func(r *http.Request) { r.URL.RawQuery = "_method=GET" },
	} {
		if preflight(change) {
			t.Errorf("a request with %s passed for a preflight", name)
		}
	}
}

func TestStripIdentity(t *testing.T) {
	r := &http.Request{Header: http.Header{"Connection": {"Upgrade, remote_user ,REMOTE-GROUPS", "Remote-Name"}, "Remote-Addr": {"kept"}}}
	for name := range strings.FieldsSeq("Remote-User remote-user Remote_User REMOTE.GROUPS Remote~Email Remote-Name") {
		r.Header[name] = []string{"forged"}
	}
	StripIdentity(r)
	if want := (http.Header{"Connection": {"Upgrade", ""}, "Remote-Addr": {"kept"}}); !reflect.DeepEqual(r.Header, want) {
		t.Errorf("got %v, want %v", r.Header, want)
	}
}

func TestRolesCannotBeReadAsOthers(t *testing.T) {
	a := delegate.Seal("1", delegate.Result{Properties: delegate.Properties{Roles: []string{"a,b", "a%2Cb", " admins ", "Zoë & co"}}})
	identity, _ := defaultPresentation.identity(&Caller{Session: &session.Session{Principal: a}})
	if got, want := identity.Roles, "a%2Cb,a%252Cb,%20admins%20,Zoë & co"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
