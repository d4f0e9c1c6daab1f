package provider_test

import (
	"encoding/base64"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/providertest"
)

type claims = providertest.Claims

const api = "https://api.example"

type rig struct {
	*provider.Provider
	t       *testing.T
	issuer  *providertest.Issuer
	elapsed atomic.Int64
}

func newRig(t *testing.T, mapping provider.Mapping) *rig {
	r := &rig{t: t}
	r.issuer = providertest.Start(t, r.now)
	r.Provider = r.issuer.Provider("partner", mapping)
	return r
}

var anyone = provider.Mapping{Anyone: true}

func (r *rig) now() time.Time { return time.Unix(1_800_000_000, r.elapsed.Load()) }

func (r *rig) wait(by time.Duration) { r.elapsed.Add(int64(by)) }

func (r *rig) leave(since time.Time) (string, provider.LoginState) {
	r.t.Helper()
	link, login, err := r.LoginURL(r.t.Context(), provider.Wish{RedirectURI: "https://login.example/back", Since: since})
	if err != nil {
		r.t.Fatal(err)
	}
	return link, login
}

func (r *rig) logIn(since time.Time, said claims) (provider.Vouched, error) {
	link, login := r.leave(since)
	return r.Redeem(r.t.Context(), login, r.issuer.Answer(link, said).Query())
}

// expect checks that a token is accepted, refused or unchecked.
func (r *rig) expect(want, what, token string) {
	r.t.Helper()
	if _, err := r.VerifyToken(r.t.Context(), token, api); outcome(err) != want {
		r.t.Errorf("%s: got %v, want it %s", what, err, want)
	}
}

func outcome(err error) string {
	switch {
	case err == nil:
		return "accepted"
	case delegate.ReasonOf(err) != "":
		return "refused"
	}
	return "unchecked"
}

func TestIDTokenMustBeForThisClientAndThisLogin(t *testing.T) {
	r := newRig(t, anyone)
	if _, err := r.logIn(time.Time{}, claims{"aud": []string{providertest.ClientID, "other"}, "azp": providertest.ClientID}); err != nil {
		t.Fatal(err)
	}
	for name, said := range map[string]claims{
		"another nonce": {"nonce": "x"}, "no nonce": {"nonce": nil}, "another audience": {"aud": "other"}, "another party": {"azp": "other"},
		"a shared audience": {"aud": []string{providertest.ClientID, "other"}}, "another issuer": {"iss": "https://other.example"},
		"expired": {"exp": r.now().Unix() - 1}, "no expiry": {"exp": nil}, "no subject": {"sub": nil},
	} {
		if _, err := r.logIn(time.Time{}, said); outcome(err) != "refused" {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAnswerMustBeToThisTrip(t *testing.T) {
	r := newRig(t, anyone)
	otherLink, _ := r.leave(time.Time{})
	for name, change := range map[string]func(url.Values){
		"another state":       func(answer url.Values) { answer.Set("state", "x") },
		"another issuer":      func(answer url.Values) { answer.Set("iss", "https://other.example") },
		"an error":            func(answer url.Values) { answer.Set("error", "access_denied") },
		"another trip's code": func(answer url.Values) { answer["code"] = r.issuer.Answer(otherLink, nil).Query()["code"] },
	} {
		link, login := r.leave(time.Time{})
		answer := r.issuer.Answer(link, nil).Query()
		change(answer)
		if _, err := r.Redeem(t.Context(), login, answer); outcome(err) != "refused" {
			t.Errorf("%s: got %v", name, err)
		}
	}
	r.ClientSecret = "a-wrong-marker"
	if _, err := r.logIn(time.Time{}, nil); outcome(err) != "unchecked" || !strings.Contains(err.Error(), "client_secret") || strings.Contains(err.Error(), "marker") {
		t.Errorf("with a wrong secret: got %v", err)
	}
}

func TestProviderIsAskedForALoginThatIsRecentEnough(t *testing.T) {
	r := newRig(t, anyone)
	since := r.now().Add(-10 * time.Minute)
	for at, want := range map[time.Time]string{{}: "2592000 ", r.now().Add(-24 * time.Hour): "86400 ", since: "600 login"} {
		link, _ := r.leave(at)
		if u, _ := url.Parse(link); u.Query().Get("max_age")+" "+u.Query().Get("prompt") != want {
			t.Errorf("since %v the link is %s", at, link)
		}
	}
	if v, err := r.logIn(since, claims{"auth_time": since.Unix() - 60}); err != nil || !v.Proof.At.Equal(since) {
		t.Errorf("with a slow clock: got %v, %v", v.Proof.At, err)
	}
	if _, err := r.logIn(since, claims{"auth_time": since.Unix() - 61}); outcome(err) != "refused" {
		t.Errorf("an old login: got %v", err)
	}
}

func TestUserinfoFillsInAndVerifiesNoOtherAddress(t *testing.T) {
	r := newRig(t, provider.Mapping{EmailDomains: []string{"work.example"}})
	const work, home = "a@work.example", "a@home.example"
	for name, c := range map[string]struct {
		token, userinfo claims
		want            string
	}{
		"all in userinfo":     {nil, claims{"sub": "1", "email": work, "email_verified": true}, "accepted"},
		"verified there":      {claims{"email": work}, claims{"sub": "1", "email": work, "email_verified": true}, "accepted"},
		"another is verified": {claims{"email": work}, claims{"sub": "1", "email": home, "email_verified": true}, "refused"},
		"a stray flag":        {claims{"email_verified": true}, claims{"sub": "1", "email": work}, "refused"},
		"another user":        {nil, claims{"sub": "2", "email": work, "email_verified": true}, "refused"},
	} {
		r.issuer.SetUserinfo(c.userinfo)
		if _, err := r.logIn(time.Time{}, c.token); outcome(err) != c.want {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestOnlyAnAccessTokenForTheAudienceIsOne(t *testing.T) {
	r := newRig(t, anyone)
	sign := func(kind string, said claims) string { return r.issuer.Sign(kind, claims{"aud": api}, said) }
	r.expect("accepted", "typed", sign("application/at+JWT", claims{"nonce": "n"}))
	r.expect("accepted", "untyped", sign("", nil))
	r.expect("accepted", "typed by a claim", sign("JWT", claims{"typ": "Bearer", "nonce": "n"}))

	good := strings.Split(sign("at+jwt", nil), ".")
	shared, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: []byte(providertest.ClientSecret + "01234")}, nil)
	if err != nil {
		t.Fatal(err)
	}
	symmetric, _ := jwt.Signed(shared).Claims(map[string]any{"iss": r.Issuer, "sub": "1", "aud": api, "exp": r.now().Unix() + 60}).Serialize()
	for name, token := range map[string]string{
		"another audience": sign("at+jwt", claims{"aud": api + ".evil.example"}), "no audience": sign("at+jwt", claims{"aud": nil}),
		"expired": sign("at+jwt", claims{"exp": r.now().Unix() - 1}), "no expiry": sign("at+jwt", claims{"exp": nil}),
		"not yet": sign("at+jwt", claims{"nbf": r.now().Unix() + 600}), "bound to a key": sign("at+jwt", claims{"cnf": claims{"jkt": "x"}}),
		"a nonce": sign("JWT", claims{"nonce": "n"}), "an access token's hash": sign("", claims{"at_hash": "h"}),
		"an ID token by its type": sign("JWT", claims{"typ": "ID"}), "an ID token by its use": sign("JWT", claims{"token_use": "id"}),
		"a logout token": sign("JWT", claims{"events": claims{}}), "an assertion": sign("identity+jwt", nil),
		"a line break in the client": sign("at+jwt", claims{"client_id": "a\nb"}),
		"another's key":              providertest.Start(t, r.now).Sign("at+jwt", claims{"iss": r.Issuer, "aud": api}),
		"unsigned":                   base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + good[1] + ".",
		"symmetric":                  symmetric, "no JWT": "x", "an audience that reads as an outage": sign("", claims{"aud": "fetching keys"}),
	} {
		r.expect("refused", name, token)
	}
}

func TestClientsOwnTokenNamesNoUser(t *testing.T) {
	r := newRig(t, anyone)
	for _, c := range []struct {
		said claims
		user bool
	}{
		{claims{"client_id": "robot", "scope": "a b\u0000 c"}, true},
		{claims{"client_id": "robot", "sub": "robot", "scp": []string{"a", "c"}}, false},
		{claims{"azp": "robot", "gty": "client-credentials", "scope": "a c"}, false},
		{claims{"appid": "robot", "idtyp": "app", "scp": "a c"}, false},
		{claims{"client_id": "robot", "sub": "robot@clients", "scope": "a c"}, false},

		// Entra, and then its B2C
		{claims{"azp": "robot", "oid": "1", "scope": "a c"}, false},
		{claims{"azp": "robot", "oid": "2", "scp": "a c"}, true},
		{claims{"azp": "robot", "oid": "1", "scp": "a c"}, true},

		// Keycloak
		{claims{"azp": "robot", "clientHost": "192.0.2.1", "session_state": "s", "scope": "a c"}, false},
		{claims{"azp": "robot", "preferred_username": "service-account-robot", "scope": "a c"}, false},
		{claims{"azp": "robot", "preferred_username": "service-account-robot", "sid": "s", "scope": "a c"}, true},
		{claims{"azp": "robot", "preferred_username": "service-account-other", "scope": "a c"}, true},
	} {
		token, err := r.VerifyToken(t.Context(), r.issuer.Sign("", claims{"aud": api}, c.said), api)
		if err != nil || (token.Vouched != nil) != c.user || token.Client != "robot@partner" || !slices.Equal(token.Scopes, []string{"a", "c"}) {
			t.Errorf("%v: got %+v, %v", c.said, token, err)
		}
	}
}

func TestKeysFollowTheProviderAndOutlastAnOutage(t *testing.T) {
	r := newRig(t, anyone)
	old := r.issuer.Sign("", claims{"aud": api})
	r.issuer.SetDown(true)
	r.expect("unchecked", "down at first", old)
	r.issuer.SetDown(false)
	r.wait(5 * time.Second)
	r.expect("accepted", "up again", old)

	r.issuer.ReplaceKey()
	r.wait(time.Hour)
	r.expect("refused", "a withdrawn key", old)
	current := r.issuer.Sign("", claims{"aud": api})
	r.expect("accepted", "the new key", current)

	r.issuer.SetDown(true)
	r.wait(24 * time.Hour)
	r.expect("accepted", "a known key in an outage", current)
	r.expect("unchecked", "an unknown key in an outage", old)
	r.wait(time.Hour)
	r.expect("unchecked", "after a long outage", current)
}

func TestBadTokensCannotMakeUsHammerTheProvider(t *testing.T) {
	r := newRig(t, anyone)
	stale := r.issuer.Sign("", claims{"aud": api})
	r.issuer.ReplaceKey()
	for _, want := range []string{"refused", "unchecked"} {
		before := r.issuer.Requests()
		for range 20 {
			r.expect(want, "an unknown key", stale)
		}
		if made := r.issuer.Requests() - before; made > 2 {
			t.Errorf("20 tokens made %d requests", made)
		}
		r.issuer.SetDown(true)
		r.wait(5 * time.Second)
	}
}

func TestIssuerMustBeEncryptedOrOnThisMachine(t *testing.T) {
	for issuer, want := range map[string]bool{
		"https://id.example/realms/a": true, "https://id.example/": true, "http://127.0.0.1:1": true, "http://id.localhost": true,
		"http://id.example": false, "http://localhost.example": false, "id.example": false, "https://a:b@id.example": false,
		"https://id.example?x": false, "https://id.example/a b": false, "": false,
	} {
		if err := provider.CheckIssuer(issuer); (err == nil) != want {
			t.Errorf("%q: got %v", issuer, err)
		}
	}
}

func TestUserinfoIsNeededOnlyForWhatARuleLacks(t *testing.T) {
	r := newRig(t, provider.Mapping{Claims: []provider.Condition{{Claim: "groups", Values: []string{"eng"}}}})
	r.issuer.SetUserinfo(claims{"sub": "1", "name": "Ann Lee"})
	all := claims{"groups": "eng", "email": "a@work.example", "email_verified": true}
	if v, err := r.logIn(time.Time{}, all); err != nil || v.User.FullName != "Ann Lee" {
		t.Errorf("got %+v, %v", v.User, err)
	}
	r.issuer.SetFailing("/userinfo")
	for _, said := range []claims{all, {"groups": "eng"}, {"groups": "eng", "email": "a@work.example"}} {
		if _, err := r.logIn(time.Time{}, said); err != nil {
			t.Errorf("%v: %v", said, err)
		}
	}
	if _, err := r.logIn(time.Time{}, nil); outcome(err) != "unchecked" {
		t.Errorf("without the groups: got %v", err)
	}
	r.Preset = "entra"
	if _, err := r.logIn(time.Time{}, claims{"oid": "O"}); outcome(err) != "refused" {
		t.Errorf("Entra's userinfo never has groups: got %v", err)
	}
}

func TestKnownKeysServeWhileOnlyTheirURLIsDown(t *testing.T) {
	r := newRig(t, anyone)
	token := r.issuer.Sign("", claims{"aud": api})
	r.expect("accepted", "at first", token)
	r.issuer.SetFailing("/jwks")
	r.wait(2 * time.Hour)
	r.expect("accepted", "after a new discovery", token)
	r.wait(23 * time.Hour)
	r.expect("unchecked", "after a day", token)
}

func TestVendorsIDTokenIsNoBearerToken(t *testing.T) {
	r := newRig(t, anyone)
	for preset, mark := range map[string]string{"entra": "azp", "okta": "cid"} {
		r.Preset = preset
		r.expect("refused", preset+"'s ID token with no nonce", r.issuer.Sign("JWT", claims{"aud": api, "oid": "O"}))
		r.expect("accepted", preset+"'s access token", r.issuer.Sign("JWT", claims{"aud": api, "oid": "O", mark: "app"}))
	}
}

func TestOktasTokenWithoutAUIDNamesNoUser(t *testing.T) {
	r := newRig(t, anyone)
	r.Preset = "okta"
	token, err := r.VerifyToken(t.Context(), r.issuer.Sign("", claims{"aud": api, "cid": "robot", "sub": "a name of its own"}), api)
	if err != nil || token.Vouched != nil || token.Client != "robot@partner" {
		t.Errorf("got %+v, %v", token, err)
	}
}

func TestKeycloaksRolesAreReadFromItsAccessToken(t *testing.T) {
	r := newRig(t, provider.Mapping{Claims: []provider.Condition{{Claim: "realm_access.roles", Values: []string{"staff"}}}})
	roles := claims{"realm_access": claims{"roles": []string{"staff"}}, "aud": "account", "typ": "Bearer"}
	for name, c := range map[string]struct{ preset, token, want string }{
		"its own":        {"keycloak", r.issuer.Sign("JWT", roles), "accepted"},
		"with no sub":    {"keycloak", r.issuer.Sign("JWT", roles, claims{"sub": nil}), "accepted"},
		"another vendor": {"none", r.issuer.Sign("JWT", roles), "refused"},
		"another user's": {"keycloak", r.issuer.Sign("JWT", roles, claims{"sub": "2"}), "refused"},
		"another's key":  {"keycloak", providertest.Start(t, r.now).Sign("JWT", roles, claims{"iss": r.Issuer}), "refused"},
	} {
		r.Preset = c.preset
		r.issuer.SetAccessToken(c.token)
		if _, err := r.logIn(time.Time{}, nil); outcome(err) != c.want {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
