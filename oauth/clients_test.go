package oauth_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func (b *rig) withBasic(credentials string, encoding *base64.Encoding) *visitor.Page {
	return b.browser().Send(http.MethodPost, issuer+"/token", visitor.Form("grant_type", oauth.GrantClientCredentials),
		"Authorization", "Basic "+encoding.EncodeToString([]byte(credentials)))
}

func TestAnySecretWorksHoweverTheClientEncodesIt(t *testing.T) {
	for _, secret := range []string{"x", "a+b", "100%", "%41", "a b:c", "päss~?>>", "a=b&c"} {
		b := newRig(t, app("urn:app", func(c *oauth.Client) { c.Secret = secret }))
		b.ownToken("urn:app", "client_secret", secret).Expect(200)
		for _, sent := range []string{secret, url.QueryEscape(secret)} {
			b.withBasic("urn%3Aapp:"+sent, base64.StdEncoding).Expect(200)
			b.withBasic("urn%3Aapp:"+sent, base64.RawURLEncoding).Expect(200)
			b.withBasic("urn%3Aapp:"+sent+"x", base64.StdEncoding).Expect(401, "invalid_client")
		}

		// Signed by hand, since go-jose takes no short key.
		claims := fmt.Sprintf(`{"iss":"urn:app","sub":"urn:app","aud":%q,"jti":"1","exp":%d}`, issuer, b.now().Unix()+60)
		input := base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"HS256"}`)) + "." + base64.RawURLEncoding.EncodeToString([]byte(claims))
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte(input))
		fields := b.assertion("urn:app", rsaKey(), nil)
		b.ownToken("urn:app", append(fields, "client_assertion", input+"."+base64.RawURLEncoding.EncodeToString(mac.Sum(nil)))...).Expect(200)
	}
}

func secretKey(secret string) jose.JSONWebKey {
	return jose.JSONWebKey{Key: append([]byte(secret), make([]byte, 64-len(secret))...), Algorithm: "HS256"}
}

func TestAPinnedMethodIsTheOnlyOne(t *testing.T) {
	key := newECKey()
	for _, pinned := range []string{"client_secret_basic", "client_secret_post", "client_secret_jwt", "private_key_jwt"} {
		b := newRig(t, app("app", func(c *oauth.Client) { c.AuthMethod, c.JWKS = pinned, keySet(key) }))
		for method, page := range map[string]*visitor.Page{
			"none":                b.ownToken("app", "client_secret", ""),
			"client_secret_basic": b.withBasic("app:"+clientSecret, base64.StdEncoding),
			"client_secret_post":  b.ownToken("app"),
			"client_secret_jwt":   b.ownToken("app", b.assertion("app", secretKey(clientSecret), nil)...),
			"private_key_jwt":     b.ownToken("app", b.assertion("app", key, nil)...),
		} {
			page.Expect(map[bool]int{true: 200, false: 401}[method == pinned])
		}
	}
}

func TestAssertionsAreCheckedAndWorkOnce(t *testing.T) {
	key := newECKey()
	keysOnly := func(c *oauth.Client) { c.Secret, c.JWKS = "", keySet(key, rsaKey()) }
	b := newRig(t, app("app", keysOnly), app("pinned", keysOnly, func(c *oauth.Client) { c.AuthMethod, c.AuthAlgorithm = "private_key_jwt", "RS256" }))
	now := b.now().Unix()
	for _, changes := range []object{
		{"iss": "pinned"}, {"aud": api}, {"aud": []string{issuer, api}}, {"aud": nil}, {"jti": nil}, {"exp": nil},
		{"exp": now - 60}, {"exp": now + 3661}, {"nbf": now + 61},
	} {
		b.ownToken("app", b.assertion("app", key, changes)...).Expect(401, "invalid_client")
	}
	b.ownToken("app", "client_secret", "").Expect(401)
	b.ownToken("pinned", b.assertion("pinned", key, nil)...).Expect(401)
	b.ownToken("pinned", b.assertion("app", key, nil)...).Expect(400, "not the client")
	b.ownToken("app", b.assertion("app", secretKey(""), nil)...).Expect(401) // it has no secret, which is not an empty one

	stranger := newECKey()
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: stranger.Key}, &jose.SignerOptions{EmbedJWK: true})
	b.must(err)
	claims := object{"iss": "app", "sub": "app", "aud": issuer, "jti": "1", "exp": now + 60}
	payload, _ := json.Marshal(claims)
	signature, err := signer.Sign(payload)
	b.must(err)
	carriesItsKey, _ := signature.CompactSerialize()
	for _, token := range []string{unsigned(claims), carriesItsKey} {
		b.ownToken("app", append(b.assertion("app", key, nil), "client_assertion", token)...).Expect(401)
	}

	fields := b.assertion("app", key, nil)
	b.ownToken("app", fields...).Expect(200)
	b.wait(2*time.Minute - time.Second)
	b.must(b.Maintain(t.Context()))
	b.reload()
	b.ownToken("app", fields...).Expect(401, "has been used")
}

func TestKeysAtAURLAreFetchedAgainButNotOften(t *testing.T) {
	old, next := newECKey(), newECKey()
	b := newRig(t)
	p := b.peer(string(keySet(old)))
	b.reload(app("app", func(c *oauth.Client) { c.JWKSURL = p.URL }))
	try := func(key jose.JSONWebKey, status, fetches int) {
		t.Helper()
		if b.ownToken("app", b.assertion("app", key, nil)...).Expect(status); len(p.received()) != fetches {
			t.Fatalf("there were %d fetches, want %d", len(p.received()), fetches)
		}
	}
	try(old, 200, 1)
	p.serve(200, string(keySet(next)))
	try(next, 401, 1)
	b.wait(10 * time.Second)
	try(old, 200, 1)
	try(next, 200, 2)
	try(old, 401, 2)

	p.serve(200, string(keySet(old)))
	for _, want := range []string{next.KeyID, old.KeyID} {
		if ids, err := b.RefreshClientKeys(t.Context(), "app"); err != nil || ids[0] != want {
			t.Errorf("got %v, %v", ids, err)
		}
		b.wait(10 * time.Second)
	}
	p.serve(500, "")
	try(next, 503, 4)
	try(old, 200, 4)
	b.wait(15 * time.Minute)
	try(old, 503, 5)
}

func TestURLsThatAClientRegisteredItselfDoNotReachLoopback(t *testing.T) {
	b := newRig(t, withRegistration, func(c *oauth.Config) { c.AllowedNetworks = nil })
	p := b.peer(string(keySet(rsaKey())))
	id := b.register(object{"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": p.URL, "request_uris": []string{p.URL}, "backchannel_logout_uri": p.URL}).text("client_id")
	user := b.loggedIn("alice")
	code := b.answer(user.Open(authorizeURL(id)).Submit("decision", "accept")).Get("code")
	b.redeem(id, code, b.assertion(id, rsaKey(), nil)...).Expect(401)
	b.expectError(user.Open(authorizeURL(id, "request_uri", p.URL)), "invalid_request_uri")
	user.Open(issuer+"/logout").Submit().Expect(200, "logged out")
	if b.expectLog("not public"); len(p.received()) != 0 {
		t.Errorf("the listener got %d requests", len(p.received()))
	}
}

func TestRegistrationNeedsATokenAndGrantsNoPrivilege(t *testing.T) {
	b := newRig(t, withRegistration, func(c *oauth.Config) {
		c.Scopes, c.Registration.Roles, c.Registration.MaxClients = []oauth.Scope{{Name: "admin"}}, []string{"staff"}, 2
	})
	b.sendJSON(http.MethodPost, issuer+"/register", "", object{}).Expect(401)
	b.sendJSON(http.MethodPost, issuer+"/register", initialToken+"x", object{}).Expect(401)
	for _, metadata := range []object{
		{"scope": "admin"}, {"logo_uri": "javascript:alert(1)"}, {"logo_uri": "http://client.example/logo"}, {"client_name": "a\u202eb"}, {"contacts": "x"}, {"contacts": make([]string, 101)},
		{"jwks": jose.JSONWebKeySet{Keys: []jose.JSONWebKey{newECKey()}}}, {"id_token_encrypted_response_alg": "RSA1_5", "jwks": keySet(rsaKey())},
		{"redirect_uris": []string{"http://client.example/"}}, {"redirect_uris": []string{"javascript:alert(1)"}}, {"redirect_uris": []string{}},
	} {
		b.tryRegister(metadata).Expect(400, `"error":"invalid_`)
	}

	registered := b.register(object{"client_id": "app", "client_secret": "mine", "skip_consent": true, "launch_url": api, "resources": []string{api}, "type": "resource_server"})
	id := registered.text("client_id")
	b.expect(registered, "client_secret_expires_at", 0, "client_id_issued_at", b.now().Unix(), "registration_client_uri", issuer+"/register/"+id, "skip_consent", nil)
	user := b.loggedIn("alice")
	user.Open(authorizeURL(id)).Expect(200, "Allow")
	b.expectError(user.Open(authorizeURL(id, "scope", "admin")), "invalid_scope")
	b.expectError(user.Open(authorizeURL(id, "aud", api)), "invalid_target")
	b.expectError(b.loggedIn("bob").Open(authorizeURL(id)), "access_denied")
	token := b.tokens(user, "app", "aud", api).text("access_token")
	b.post("/introspection", id, "client_secret", registered.text("client_secret"), "token", token).Expect(200, `"active":false`)

	b.register(nil)
	b.tryRegister(nil).Expect(403, "limit of 2")
	b.reload(func(c *oauth.Config) { c.Registration = nil })
	user.Open(authorizeURL(id)).Expect(400, "No client")
}

func TestOpenRegistrationMakesNoOpenRedirector(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.Registration = &oauth.Registration{Open: true} })
	id := b.register(nil).text("client_id")
	b.browser().Open(authorizeURL(id, "scope", "nonsense")).Expect(400, "nonsense")
	page := b.browser().Open(authorizeURL(id))
	cancel := origin + strings.Replace(page.URL.Query().Get("next"), "continue", "cancel", 1)
	b.browser().Send(http.MethodGet, cancel, nil, "Sec-Fetch-Site", "cross-site").Expect(400)
	b.expectError(page.Follow("Cancel"), "access_denied")
	b.tryRegister(object{"grant_types": []string{oauth.GrantClientCredentials}}).Expect(400, "not available")
	for range 58 {
		b.register(nil)
	}
	b.tryRegister(nil).Expect(429)
}

func TestAClientManagesItsOwnRegistrationOnly(t *testing.T) {
	b := newRig(t, withRegistration)
	mine, theirs := b.register(object{"client_name": "Mine"}), b.register(nil)
	id, uri, token := mine.text("client_id"), mine.text("registration_client_uri"), mine.text("registration_access_token")
	added, err := b.AddClient(t.Context(), oauth.Client{Type: oauth.ResourceServer})
	b.must(err)
	for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodDelete} {
		for _, wrong := range []string{"", initialToken, theirs.text("registration_access_token"), mine.text("client_secret")} {
			for _, target := range []string{id, "app", added.ID} {
				b.sendJSON(method, issuer+"/register/"+target, wrong, mine).Expect(401)
			}
		}
	}
	b.expect(b.json(b.sendJSON(http.MethodGet, uri, token, nil)), "client_name", "Mine", "client_secret", nil)
	code := b.answer(b.loggedIn("alice").Open(authorizeURL(id)).Submit("decision", "accept")).Get("code")
	tokens := b.json(b.redeem(id, code, "client_secret", mine.text("client_secret")))

	update := func(changes object) *visitor.Page {
		body := maps.Clone(mine)
		maps.Copy(body, changes)
		return b.sendJSON(http.MethodPut, uri, token, body)
	}
	update(object{"client_id": theirs["client_id"]}).Expect(400)
	update(object{"client_secret": "my own choice"}).Expect(400)
	update(object{"token_endpoint_auth_method": "none"}).Expect(400)
	b.expect(b.json(update(object{"client_name": nil, "redirect_uris": []string{callback + "2"}})), "client_name", nil)
	b.browser().Open(authorizeURL(id)).Expect(400, "not registered")

	// Only a hash of the first secret was kept, so signing needs another.
	secret := b.json(update(object{"token_endpoint_auth_method": "client_secret_jwt"})).text("client_secret")
	b.post("/introspection", id, append(b.assertion(id, secretKey(secret), nil), "token", tokens.text("access_token"))...).Expect(200, `"active":true`)

	b.sendJSON(http.MethodDelete, uri, token, nil).Expect(204)
	b.sendJSON(http.MethodGet, uri, token, nil).Expect(401)
	b.userinfo(tokens).Expect(401)
}

func TestGeneratedSecretsAreShownOnceAndExpireAndRotate(t *testing.T) {
	b := newRig(t, func(c *oauth.Config) { c.Lifetimes.Secret = time.Hour })
	added, err := b.AddClient(t.Context(), oauth.Client{Metadata: oauth.Metadata{GrantTypes: []string{oauth.GrantClientCredentials}}})
	b.must(err)
	listed, err := b.Clients(t.Context())
	if encoded, _ := json.Marshal(listed); err != nil || len(listed) != 2 || strings.Contains(string(encoded), `"client_secret"`) {
		t.Errorf("the list is %s, %v", encoded, err)
	}
	b.wait(time.Hour - time.Second)
	b.ownToken(added.ID, "client_secret", added.Secret).Expect(200)
	b.wait(time.Second)
	b.ownToken(added.ID, "client_secret", added.Secret).Expect(401, "has expired")

	otherNode := b.Issuer
	b.reload()
	rotated, err := otherNode.RotateClientSecret(t.Context(), added.ID)
	b.must(err)
	b.ownToken(added.ID, "client_secret", added.Secret).Expect(401, "credentials are wrong")
	b.ownToken(added.ID, "client_secret", rotated.Secret).Expect(200)
	b.must(otherNode.DeleteClient(t.Context(), added.ID))
	b.wait(time.Second)
	b.ownToken(added.ID, "client_secret", rotated.Secret).Expect(401)

	if _, err := b.RotateClientSecret(t.Context(), "app"); err == nil || !strings.Contains(err.Error(), "change it there") {
		t.Errorf("rotating a configured secret: %v", err)
	}
}

func TestBadConfigurationsAreExplained(t *testing.T) {
	client := func(edit func(*oauth.Client)) option { return app("app", edit) }
	for want, option := range map[string]option{
		"final slash":            func(c *oauth.Config) { c.URL += "/" },
		"plain path":             func(c *oauth.Config) { c.URL += "/{x}" },
		`grant type "magic"`:     func(c *oauth.Config) { c.GrantTypes = []string{"magic"} },
		"need the grant type":    func(c *oauth.Config) { c.GrantTypes, c.ResponseTypes = []string{oauth.GrantCode}, []string{"token"} },
		"a star must end":        func(c *oauth.Config) { c.Scopes = []oauth.Scope{{Name: "a*b"}} },
		"the issuer's own":       func(c *oauth.Config) { c.Claims = []oauth.ClaimMapping{{Claim: "sub", Attributes: []string{"uid"}}} },
		"initial access token":   func(c *oauth.Config) { c.Registration = new(oauth.Registration) },
		"10 minutes":             func(c *oauth.Config) { c.Lifetimes.Code = time.Hour },
		"published 24h0m0s":      func(c *oauth.Config) { c.Keys.RotateEvery = time.Hour },
		`algorithm "HS256"`:      func(c *oauth.Config) { c.Keys.Signing = []string{"HS256"} },
		`algorithm "none"`:       client(func(c *oauth.Client) { c.AccessTokenAlgorithm = "none" }),
		`algorithm "HS512"`:      client(func(c *oauth.Client) { c.AccessTokenAlgorithm = "HS512" }),
		`algorithm "RSA1_5"`:     client(func(c *oauth.Client) { c.IDTokenKeyAlgorithm, c.JWKSURL = "RSA1_5", callback }),
		`algorithm "PBES2`:       client(func(c *oauth.Client) { c.IDTokenKeyAlgorithm, c.JWKSURL = "PBES2-HS256+A128KW", callback }),
		"32 characters":          client(func(c *oauth.Client) { c.Secret, c.IDTokenAlgorithm = "short", "HS256" }),
		"needs a public key":     client(func(c *oauth.Client) { c.IDTokenKeyAlgorithm, c.JWKS = "RSA-OAEP", keySet(newECKey()) }),
		"has no credentials":     client(func(c *oauth.Client) { c.Type, c.Secret = oauth.Public, "" }),
		"may only introspect":    client(func(c *oauth.Client) { c.Type = oauth.ResourceServer }),
		"wildcard":               client(func(c *oauth.Client) { c.RedirectURIs = []string{"https://*.example.com/"} }),
		"not among the client's": client(func(c *oauth.Client) { c.Scopes, c.DefaultScopes = []string{"openid"}, []string{"email"} }),
	} {
		config := baseConfig()
		option(&config)
		if err := config.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
