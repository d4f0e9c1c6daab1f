package oauth

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	authBasic         = "client_secret_basic"
	authPost          = "client_secret_post"
	authSecretJWT     = "client_secret_jwt"
	authPrivateKeyJWT = "private_key_jwt"
	authNone          = "none"

	assertionType = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"

	// maxAssertionLife bounds how long an assertion's id must be remembered.
	maxAssertionLife = time.Hour
)

var authMethods = []string{authBasic, authPost, authSecretJWT, authPrivateKeyJWT, authNone}

func invalidClient(format string, args ...any) *refusal {
	failure := refuse("invalid_client", format, args...).withStatus(http.StatusUnauthorized)
	failure.challenge = `Basic realm="oauth"`
	return failure
}

// errCredentials gives the client the same answer whatever is wrong. It leaves out the id
// that was sent, which may be a secret typed into the wrong field.
func errCredentials(cause string) error {
	return invalidClient("the client is unknown, or its credentials are wrong").because(errors.New(cause))
}

// clientAuthenticator checks that a request or a JWT comes from the client that it names,
// and limits the requests of clients that anyone can act as.
type clientAuthenticator struct {
	*settings
	clients *clientRegistry
	values  *valueRecords

	wrongSecrets limiter // by address and client
	starts       limiter // by address
}

// clientRequest returns the form of a request that a client makes itself, and
// that client.
func (ca *clientAuthenticator) clientRequest(r *http.Request) (*client, url.Values, error) {
	form, err := parameters(r)
	if err != nil {
		return nil, nil, err
	}
	var c *client
	var method string
	_, _, basic := basicCredentials(r)
	switch assertion := form.Get("client_assertion"); {
	case assertion == "":
		c, method, err = ca.bySecret(r, form)
	case basic || form.Get("client_secret") != "":
		err = refuse(invalidRequest, "send a secret or an assertion, not both")
	case form.Get("client_assertion_type") != assertionType:
		err = invalidClient("client_assertion_type must be %s", assertionType)
	default:
		c, method, err = ca.byAssertion(r, assertion)
	}
	switch named := form.Get("client_id"); {
	case err != nil:
		return nil, nil, err
	case named != "" && named != c.ID:
		return nil, nil, refuse(invalidRequest, "client_id is not the client that authenticated")
	case c.AuthMethod != "" && c.AuthMethod != method:
		return nil, nil, invalidClient("the client %s must authenticate with %s, not %s", c.ID, c.AuthMethod, method)
	case method != authPrivateKeyJWT && ca.secretExpired(c):
		return nil, nil, invalidClient("the secret of the client %s has expired", c.ID)
	}
	return c, form, nil
}

func (s *settings) secretExpired(c *client) bool {
	return !c.SecretExpires.IsZero() && !s.config.Now().Before(c.SecretExpires)
}

// bySecret tries the header both as it is and form-decoded: RFC 6749, section 2.3.1, has
// clients form-encode its two parts, and many do not.
func (ca *clientAuthenticator) bySecret(r *http.Request, form url.Values) (*client, string, error) {
	method, id, posted := authPost, form.Get("client_id"), form.Get("client_secret")
	ids, secrets := []string{id}, []string{posted}
	if id, given, ok := basicCredentials(r); ok {
		method, ids, secrets = authBasic, union([]string{id, unescaped(id)}), union([]string{given, unescaped(given)})
		if posted != "" && !slices.Contains(secrets, posted) {
			return nil, "", refuse(invalidRequest, "send the client's secret in one way only")
		}
	}
	cause := "no client has the id that was sent"
	for _, id := range ids {
		c, err := ca.clients.find(r.Context(), id)
		switch {
		case errors.Is(err, ErrNotFound):
			continue
		case err != nil:
			return nil, "", err
		case c.Type == Public && secrets[0] == "":
			return c, authNone, nil
		}
		if right, err := ca.trySecret(r, c, func() bool { return slices.ContainsFunc(secrets, c.secretIs) }); right || err != nil {
			return c, method, err
		}
		cause = "the secret of the client " + c.ID + " is missing or wrong"
	}
	return nil, "", errCredentials(cause)
}

// trySecret limits the guesses at a secret that is short enough to be guessed (RFC 6749,
// section 2.3.1). Guesses are counted by address, so that an attacker cannot lock a client
// out.
func (ca *clientAuthenticator) trySecret(r *http.Request, c *client, isRight func() bool) (bool, error) {
	if c.Secret == "" || len(c.Secret) >= minKeySecretBytes {
		return isRight(), nil
	}
	key, now := ca.addressKey(r)+" "+c.ID, ca.config.Now()
	if ca.wrongSecrets.exhausted(key, now) {
		return false, refuse(unavailable, "too many wrong secrets came from this address; wait a minute").withStatus(http.StatusTooManyRequests)
	}
	if isRight() {
		return true, nil
	}
	ca.wrongSecrets.allow(key, now)
	return false, nil
}

func (c *client) secretIs(given string) bool {
	if c.SecretHash != "" {
		return secret.Equal(c.SecretHash, secret.Hash(given).String())
	}
	return c.Secret != "" && secret.Equal(c.Secret, given)
}

// basicCredentials also takes the header in the URL-safe or unpadded base64 that
// some clients send.
func basicCredentials(r *http.Request) (id, given string, ok bool) {
	id, given, ok = r.BasicAuth()
	if ok {
		return id, given, true
	}
	scheme, encoded, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Basic") {
		return "", "", false
	}
	decoded, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(encoded))
	id, given, ok = strings.Cut(string(decoded), ":")
	return id, given, ok && err == nil
}

func unescaped(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		return decoded
	}
	return text
}

// byAssertion follows RFC 7523, section 3.
func (ca *clientAuthenticator) byAssertion(r *http.Request, assertion string) (*client, string, error) {
	var claims jwt.Claims
	token, err := parseSigned(assertion, &claims)
	if err != nil {
		return nil, "", invalidClient("the assertion %v", err)
	}
	c, err := ca.clients.find(r.Context(), claims.Subject)
	if errors.Is(err, ErrNotFound) || err == nil && c.Type == Public {
		return nil, "", errCredentials("no confidential client has the assertion's sub as its id")
	} else if err != nil {
		return nil, "", err
	}
	if err := ca.verifyFromClient(r, c, token, c.AuthAlgorithm); errors.Is(err, errSignature) {
		return nil, "", errCredentials("client " + c.ID + ": " + err.Error())
	} else if err != nil {
		return nil, "", err
	}

	// Every audience must be ours, or another of them could pose as the client here.
	now, ours := ca.config.Now(), []string{ca.config.URL, ca.config.URL + tokenPath, ca.config.URL + strings.TrimPrefix(r.URL.Path, ca.path)}
	switch {
	case claims.Issuer != c.ID || claims.ID == "" || claims.Expiry == nil:
		return nil, "", invalidClient("the assertion needs jti, exp, and the client's id as iss and sub")
	case len(claims.Audience) == 0 || len(without(claims.Audience, ours...)) > 0:
		return nil, "", invalidClient("the assertion's aud must be %s", ca.config.URL)
	case !inTime(claims, now) || claims.Expiry.Time().After(now.Add(maxAssertionLife+clockSkew)):
		return nil, "", invalidClient("the assertion has expired, is not valid yet, or lasts more than an hour; check the client's clock")
	}
	used, limit := ca.values.used(claims.Expiry.Time().Add(2*clockSkew), "assertion", c.ID, claims.ID), 0
	if ca.openlyRegistered(c) {
		used.Bucket, limit = "assertion "+c.ID, maxOpenClientAssertions
	}
	if err := ca.config.Store.PutValue(r.Context(), used, limit, now); errors.Is(err, ErrUsed) {
		return nil, "", invalidClient("the assertion has been used; make a new one for each request")
	} else if err != nil {
		return nil, "", tooMany(err)
	}
	if isSymmetric(token.algorithm()) {
		return c, authSecretJWT, nil
	}
	return c, authPrivateKeyJWT, nil
}

// verifyFromClient returns [errSignature], or another error if it could not check.
func (ca *clientAuthenticator) verifyFromClient(r *http.Request, c *client, token signed, pinned string) error {
	algorithm := token.algorithm()
	if pinned != "" && algorithm != pinned {
		return fmt.Errorf("%w: it must use %s", errSignature, pinned)
	}
	if isSymmetric(algorithm) {
		right, err := ca.trySecret(r, c, func() bool {
			return c.Secret != "" && !ca.secretExpired(c) && token.by(jose.JSONWebKey{Key: hmacKey(c.Secret)})
		})
		if !right {
			return cmp.Or(err, errSignature)
		}
		return nil
	}
	// The client may have published a new key since the last fetch.
	for _, again := range []bool{false, true} {
		keys, err := ca.clients.publicKeys(r.Context(), c, again)
		switch {
		case errors.Is(err, httpclient.ErrPrivate):
			return fmt.Errorf("%w: %w", errSignature, err)
		case err != nil:
			return err
		case token.by(keysFor(keys, algorithm, token.keyID())...):
			return nil
		}
	}
	return errSignature
}
