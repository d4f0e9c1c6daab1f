package oauth

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/gatehouse-auth/gatehouse/oauth/internal/keyring"
)

const (
	maxURLBytes  = 1024
	maxListItems = 100
	maxTextBytes = 500

	// minKeySecretBytes is the least for a secret from which a key is made, since
	// anyone who sees a token could try guesses against it.
	minKeySecretBytes = 32
)

// redirectError hashes a fault for which registration has a code of its own.
type redirectError struct{ error }

// prepare gives a client its defaults, and returns what is wrong with it.
func (s *settings) prepare(c *client) error {
	for _, list := range [][]string{
		c.GrantTypes, c.ResponseTypes, c.Contacts, c.RedirectURIs, c.PostLogoutRedirectURIs, c.RequestURIs, c.Scopes, c.DefaultScopes, c.DefaultACRValues,
	} {
		if len(list) > maxListItems {
			return fmt.Errorf("a list has more than %d items", maxListItems)
		}
	}
	if c.Type == "" && c.AuthMethod == authNone {
		c.Type = Public
	}
	c.Type = cmp.Or(c.Type, Confidential)
	named := len(c.GrantTypes) > 0
	c.GrantTypes, c.ResponseTypes = c.flows()
	if !named && !slices.Contains(s.grantsOpenTo(c), GrantRefresh) {
		c.GrantTypes = without(c.GrantTypes, GrantRefresh)
	}
	if len(c.ID) > 255 || !isWord(c.ID) {
		return errors.New("the id must be 1 to 255 ASCII characters with no spaces")
	}
	for _, check := range []func(*client) error{
		(*client).readKeys, (*client).checkCredentials, (*client).checkTexts, (*client).checkURLs,
		s.checkFlows, s.checkAlgorithms, s.checkPolicy,
	} {
		if err := check(c); err != nil {
			return err
		}
	}
	return nil
}

func (c *client) hasSecret() bool { return c.Secret != "" || c.SecretHash != "" }
func (c *client) hasKeys() bool   { return len(c.JWKS) > 0 || c.JWKSURL != "" }

// secretIsKey reports whether the client's secret signs or encrypts anything.
func (c *client) secretIsKey() bool {
	return c.AuthMethod == authSecretJWT || slices.ContainsFunc([]string{
		c.AuthAlgorithm, c.RequestAlgorithm, c.IDTokenAlgorithm, c.UserinfoAlgorithm,
		c.IDTokenKeyAlgorithm, c.UserinfoKeyAlgorithm, c.AccessTokenKeyAlgorithm,
	}, isSymmetric)
}

func (c *client) checkCredentials() error {
	err := cmp.Or(among("client type", c.Type, Confidential, Public, ResourceServer), among("authentication method", c.AuthMethod, authMethods...))
	switch {
	case err != nil:
		return err
	case c.Type == Public && c.hasSecret():
		return errors.New("a public client has no secret; remove one of the two")
	case c.AuthMethod != "" && (c.Type == Public) != (c.AuthMethod == authNone):
		return errors.New("the authentication method none is for public clients, and is the only one that they have")
	case c.Type != Public && !c.hasSecret() && !c.hasKeys():
		return errors.New("a secret or public keys are needed, unless the client is marked public because it cannot keep them")
	case c.AuthMethod == authPrivateKeyJWT && !c.hasKeys():
		return errors.New("private_key_jwt needs the client's public keys")
	case strings.HasPrefix(c.AuthMethod, "client_secret_") && !c.hasSecret():
		return fmt.Errorf("%s needs a secret", c.AuthMethod)
	case len(c.Secret) > 1024:
		return errors.New("the secret is longer than 1024 bytes")
	case c.secretIsKey() && len(c.Secret) < minKeySecretBytes:
		return fmt.Errorf("a secret that signs or encrypts needs %d characters or more", minKeySecretBytes)
	case c.AuthAlgorithm != "" && c.AuthMethod != authSecretJWT && c.AuthMethod != authPrivateKeyJWT:
		return errors.New("an authentication algorithm needs the method client_secret_jwt or private_key_jwt")
	case c.Source == Configured && c.Lifetimes.Secret > 0:
		return errors.New("only a secret that the issuer generates can expire")
	}
	return nil
}

func (c *client) checkTexts() error {
	// Bidirectional controls could make a name read as another.
	misleading := func(r rune) bool { return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) }
	for _, text := range append([]string{c.Name, c.Description}, c.Contacts...) {
		if len(text) > maxTextBytes || !isText(text) || strings.ContainsFunc(text, misleading) {
			return fmt.Errorf("a name, description or contact must be one line of at most %d bytes", maxTextBytes)
		}
	}
	return nil
}

func (c *client) checkURLs() error {
	for _, uri := range slices.Concat(c.RedirectURIs, c.PostLogoutRedirectURIs) {
		if err := checkRedirectURI(uri); err != nil {
			return redirectError{err}
		}
	}
	called := without(append([]string{c.JWKSURL, c.BackchannelLogoutURI}, c.RequestURIs...), "")
	for _, link := range without(append([]string{c.Logo, c.HomePage, c.Policy, c.Terms, c.LaunchURL}, called...), "") {
		if err := checkWebURL(link); err != nil {
			return err
		}
		if u, _ := url.Parse(link); c.Source == SelfRegistered && !isSecure(u) {
			return fmt.Errorf("the URL %q must use https", link)
		}
	}
	if strings.Contains(c.BackchannelLogoutURI, "#") {
		return errors.New("the back-channel logout URI may have no fragment")
	}
	return nil
}

func checkWebURL(link string) error {
	u, err := url.Parse(link)
	if err != nil || !isWord(link) || len(link) > maxURLBytes || u.Hostname() == "" || u.User != nil || u.Scheme != "https" && u.Scheme != "http" {
		return fmt.Errorf("%q must be an http or https URL of at most %d ASCII characters, with no user name", link, maxURLBytes)
	}
	return nil
}

func isSecure(u *url.URL) bool {
	return u.Scheme == "https" && u.Hostname() != "" ||
		u.Scheme == "http" && (isLoopback(u.Hostname()) || strings.HasSuffix(u.Hostname(), ".localhost"))
}

func checkRedirectURI(uri string) error {
	u, err := url.Parse(uri)
	switch {
	case err != nil || !isWord(uri) || len(uri) > maxURLBytes || !u.IsAbs() || u.User != nil || strings.ContainsAny(uri, `#\`):
		return fmt.Errorf("the redirect URI %q must be a whole URL of at most %d ASCII characters, with no user name or fragment", uri, maxURLBytes)
	case strings.Contains(uri, "*"):
		return fmt.Errorf("the redirect URI %q has a wildcard; list each URI in full", uri)
	case isSecure(u), strings.Contains(u.Scheme, "."): // a native app's own scheme, RFC 8252, section 7.1
		return nil
	}
	return fmt.Errorf("the redirect URI %q must use https, http on localhost, or an app's own scheme such as com.example.app", uri)
}

func (s *settings) checkFlows(c *client) error {
	switch err := cmp.Or(allAmong("grant type", c.GrantTypes, s.grantsOpenTo(c)), allAmong("response type", c.ResponseTypes, s.responsesOpenTo(c))); {
	case c.Type == ResourceServer && len(c.GrantTypes)+len(c.ResponseTypes)+len(c.RedirectURIs) > 0:
		return errors.New("a resource server may only introspect, so it has no grant types, response types or redirect URIs")
	case err != nil && len(without(c.GrantTypes, allGrants...))+len(without(c.ResponseTypes, allResponses...)) == 0:
		return fmt.Errorf("%w, or have it turned on for the issuer", err)
	case err != nil:
		return err
	case c.Type == Public && slices.Contains(c.GrantTypes, GrantClientCredentials):
		return errors.New("a public client has no credentials, so it cannot use client_credentials")
	case c.Type == Public && len(c.Resources) > 0:
		return errors.New("a public client cannot introspect, so it cannot serve a resource")
	case len(c.ResponseTypes) > 0 && len(c.RedirectURIs) == 0:
		return redirectError{errors.New("at least one redirect URI is needed; the application's manual gives it")}
	case (c.RequireSignedRequest || len(c.RequestURIs) > 0) && !c.hasKeys() && c.Secret == "":
		return errors.New("request objects need the client's public keys, or a secret to sign with")
	}
	return nil
}

func (s *settings) checkAlgorithms(c *client) error {
	ours, theirs := slices.Concat(s.config.Keys.Signing, hmacAlgorithms), keyring.Signing
	if c.AuthMethod == authSecretJWT {
		theirs = hmacAlgorithms
	}
	return cmp.Or(
		among("signing algorithm", c.IDTokenAlgorithm, ours...),
		among("signing algorithm", c.UserinfoAlgorithm, ours...),
		// With HMAC, a client could make its own access tokens.
		among("signing algorithm", c.AccessTokenAlgorithm, s.config.Keys.Signing...),
		among("authentication algorithm", c.AuthAlgorithm, theirs...),
		among("request algorithm", c.RequestAlgorithm, clientAlgorithms...),
		c.checkEncryption(c.IDTokenKeyAlgorithm, c.IDTokenContentAlgorithm),
		c.checkEncryption(c.UserinfoKeyAlgorithm, c.UserinfoContentAlgorithm),
		c.checkEncryption(c.AccessTokenKeyAlgorithm, c.AccessTokenContentAlgorithm),
	)
}

func (c *client) checkEncryption(key, content string) error {
	switch err := cmp.Or(among("key algorithm", key, keyAlgorithms...), among("content algorithm", content, contentAlgorithms...)); {
	case err != nil:
		return err
	case key == "" && content != "":
		return fmt.Errorf("the content algorithm %s needs a key algorithm", content)
	case key != "" && !isSymmetric(key) && c.JWKSURL == "" && len(keysFor(c.keys, key, "")) == 0:
		return fmt.Errorf("encryption with %s needs a public key of the client that suits it", key)
	}
	return nil
}

func (s *settings) checkPolicy(c *client) error {
	if err := s.checkScopes(slices.Concat(c.Scopes, c.DefaultScopes)); err != nil {
		return err
	}
	for _, name := range c.DefaultScopes {
		if !s.allowsScope(c, name) {
			return fmt.Errorf("the default scope %s is not among the client's scopes", name)
		}
	}
	if c.NoAudiences && len(c.Audiences) > 0 {
		return errors.New("a client that may ask for no audience cannot list any")
	}
	if slices.Contains(c.Roles, "") {
		return errors.New("a role is empty")
	}
	if c.Source != Configured && c.AccessTokenKeyAlgorithm != "" && len(c.Resources) > 0 {
		return errors.New("a client that has the tokens for its resources encrypted must be defined in the configuration")
	}
	return cmp.Or(
		allAmong("audience", slices.Concat(c.Audiences, c.Resources), s.config.Audiences),
		allAmong("acr value", c.DefaultACRValues, s.acrValues()),
		among("access token format", c.TokenFormat, Opaque, JWT),
		c.Lifetimes.check(),
	)
}

func (s *settings) acrValues() []string {
	var values []string
	for _, level := range s.config.Levels {
		values = append(values, level.ACR)
	}
	return values
}
