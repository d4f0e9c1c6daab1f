package oauth

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func FuzzParameters(f *testing.F) {
	for _, seed := range []string{"a=1&b=2", "a=1&a=2", "resource=x&resource=y", "password=p&x=%00", "%zz", "a;b", "x=%ff", "x=" + strings.Repeat("y", 5000)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/?in_query=1", strings.NewReader(body))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		values, err := parameters(r)
		if err != nil {
			return
		}
		if sent, _ := url.ParseQuery(body); !reflect.DeepEqual(values, sent) {
			t.Errorf("read %v from %v", values, sent)
		}
		kept, _ := keptParameters(values)
		size := 0
		for name, value := range kept {
			size += len(name) + len(value)
			if slices.Contains(secretParameters, name) || !isText(name) || !isText(value) || len(values[name]) > 1 && !slices.Contains(audienceParameters, name) {
				t.Errorf("kept %q=%q", name, value)
			}
		}
		if size > maxKeptBytes {
			t.Errorf("kept %d bytes", size)
		}
	})
}

func FuzzScopes(f *testing.F) {
	for _, seed := range []string{
		"openid  email", "patient/*.rs", "patient/Observation.rs?category=a", "patient/x.cruds?a=.rs", "patient/a/b.rs", "patient/.rs", "patient/x.rs?\"", "open\u00a0id",
	} {
		f.Add(seed)
	}
	s, err := newSettings(Config{URL: "https://login.example.com", IgnoreUnknownScopes: true, Scopes: []Scope{{Name: "patient/*.rs"}, {Name: "patient/*.cruds"}}})
	if err != nil {
		f.Fatal(err)
	}
	c := &client{Client: Client{Scopes: []string{"openid", "patient/*.rs"}}}
	allowed := regexp.MustCompile(`^(openid|patient/(\*|[\w-]+)\.rs(\?[!#-\[\]-~]*)?)$`)
	f.Fuzz(func(t *testing.T, parameter string) {
		granted, err := s.requestedScopes(c, parameter)
		for _, name := range strings.Fields(parameter) {
			if want := err == nil && len(name) <= maxScopeBytes && allowed.MatchString(name); slices.Contains(granted, name) != want {
				t.Errorf("of %q, %q were granted", parameter, granted)
			}
		}
	})
}

func FuzzClaimsRequest(f *testing.F) {
	for _, seed := range []string{
		`{"id_token":{"email":null,"name":{"essential":true}}}`, `{"userinfo":{"groups":{"values":[["a"]]},"phone_number":{}}}`,
		`{"ID_TOKEN":{"iss":{"value":"x"},"acr":{"essential":true,"values":[1,{}]}}}`, `null`, `[]`, `{"id_token":{"name":{"value":1e999}}}`,
	} {
		f.Add(seed)
	}
	s, err := newSettings(Config{URL: "https://login.example.com"})
	if err != nil {
		f.Fatal(err)
	}
	requests, c := &requestReader{settings: s}, &client{Client: Client{Scopes: []string{"openid", "email"}}}
	consents := &consentRecords{settings: s}
	user := &User{Subject: "s", Username: "u", FullName: "n", Email: "e", Phone: "p", Groups: []string{"a"}}
	f.Fuzz(func(t *testing.T, parameter string) {
		g := &grant{Scopes: []string{scopeOpenID}}
		d := &authorization{client: c, grant: g}
		if requests.readDemands(t.Context(), &flow{Grant: g, authorization: d}, url.Values{"claims": {parameter}}) != nil {
			return
		}
		if _, err := json.Marshal(g); err != nil {
			t.Fatal(err)
		}
		claims := s.claimsOf(c, g, user)
		for name := range claims.release(everywhere, g.Requested.IDToken) {
			if name != "email" || !slices.Contains(consents.items(d), claimItem+name) {
				t.Errorf("%s was released, and the user was asked for %v", name, consents.items(d))
			}
		}
	})
}

func FuzzRedirectURI(f *testing.F) {
	for _, seed := range []string{
		"https://client.example/cb", "https://client.example:443/cb", "http://127.0.0.1:8000/cb", "http://[::1]:1/cb", "http://127.0.0.1:80@client.example/cb",
		"http://127.0.0.1:80/cb/../x", "HTTP://127.0.0.1:80/cb", "http://127.0.0.1:80/cb#x", "javascript:alert(1)", "com.example.app:/cb", `https://a\@b/`,
	} {
		f.Add(seed)
	}
	registered := []string{"https://client.example/cb", "http://127.0.0.1/cb", "http://[::1]:9/cb"}
	matching := regexp.MustCompile(`^(https://client\.example|http://(127\.0\.0\.1|\[::1\])(:\d+)?)/cb$`)
	registrable := regexp.MustCompile(`(?i)^(https://|http://(127\.0\.0\.1|\[::1\]|([^/?@]*\.)?localhost)([:/?]|$)|[a-z][a-z0-9+.-]*\.[a-z0-9+.-]*:)[^#\\\s]*$`)
	f.Fuzz(func(t *testing.T, uri string) {
		if isRegistered(registered, uri) != matching.MatchString(uri) {
			t.Errorf("%q is matched wrongly", uri)
		}
		if checkRedirectURI(uri) == nil && !registrable.MatchString(uri) {
			t.Errorf("%q can be registered", uri)
		}
	})
}
