package oauth

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/secret"
)

// Client is an application that logs its users in through the issuer.
type Client struct {
	ID string

	// Name is shown on the consent page. Default: the ID.
	Name string

	// A client has a Secret, or is Public and must use PKCE.
	Secret string
	Public bool

	// RedirectURIs are matched exactly, but for the port of a loopback address.
	RedirectURIs []string

	// Scopes are those that the client may ask for. Default: all.
	Scopes []string

	// SkipConsent spares users the consent page, for the operator's own applications.
	SkipConsent bool

	// RequirePKCE demands PKCE of a client that has a secret.
	RequirePKCE bool
}

// Check returns what is wrong with the client, and how to put it right.
func (c *Client) Check() error {
	switch {
	case c.ID == "" || len(c.ID) > 255 || strings.ContainsFunc(c.ID, func(r rune) bool { return r <= ' ' || r > '~' }):
		return errors.New("the id must be 1 to 255 ASCII characters with no spaces")
	case c.Public && c.Secret != "":
		return errors.New("a public client has no secret; remove one of the two")
	case !c.Public && c.Secret == "":
		return errors.New("a secret is needed, unless the client is marked public because it cannot keep one")
	case len(c.RedirectURIs) == 0:
		return errors.New("at least one redirect URI is needed; the application's manual gives it")
	}
	for _, uri := range c.RedirectURIs {
		if err := checkRedirectURI(uri); err != nil {
			return err
		}
	}
	for _, name := range c.Scopes {
		if !slices.Contains(scopeNames(), name) {
			return fmt.Errorf("there is no scope %q; the scopes are %s", name, strings.Join(scopeNames(), ", "))
		}
	}
	return nil
}

func checkRedirectURI(uri string) error {
	u, err := url.Parse(uri)
	switch {
	case err != nil || !u.IsAbs() || u.User != nil || strings.Contains(uri, "#"):
		return fmt.Errorf("the redirect URI %q must be a whole URL with no user name or fragment", uri)
	case strings.Contains(uri, "*"):
		return fmt.Errorf("the redirect URI %q has a wildcard; list each URI in full", uri)
	case u.Scheme == "https" && u.Host != "":
	case u.Scheme == "http" && (isLoopback(u.Hostname()) || strings.HasSuffix(u.Hostname(), ".localhost")):
	case strings.Contains(u.Scheme, "."): // a native app's own scheme, RFC 8252, section 7.1
	default:
		return fmt.Errorf("the redirect URI %q must use https, http on localhost, or an app's own scheme such as com.example.app", uri)
	}
	return nil
}

func isLoopback(host string) bool { return host == "127.0.0.1" || host == "::1" || host == "localhost" }

func (c *Client) displayName() string { return cmp.Or(c.Name, c.ID) }

func (c *Client) allowsRedirect(uri string) bool {
	return slices.ContainsFunc(c.RedirectURIs, func(registered string) bool {
		return withoutLoopbackPort(registered) == withoutLoopbackPort(uri)
	})
}

// withoutLoopbackPort lets a native app listen where it can (RFC 8252, section 7.3).
func withoutLoopbackPort(uri string) string {
	u, err := url.Parse(uri)
	if err != nil || !isLoopback(u.Hostname()) || u.Port() == "" {
		return uri
	}
	rest, ok := strings.CutPrefix(uri, "http://"+u.Host)
	if !ok || u.User != nil {
		return uri
	}
	return "http://" + strings.TrimSuffix(u.Host, ":"+u.Port()) + rest
}

// authenticateClient returns the client that made a request to the token endpoint.
func (is *Issuer) authenticateClient(r *http.Request, form url.Values) (*Client, error) {
	id, given, basic := r.BasicAuth()
	if basic && form.Get("client_secret") != "" && form.Get("client_secret") != given && form.Get("client_secret") != unescaped(given) {
		return nil, refuse(invalidRequest, "send the client's secret in one way only")
	}
	if !basic {
		id, given = form.Get("client_id"), form.Get("client_secret")
	}
	client := is.clients[id]
	if client == nil && basic {
		client = is.clients[unescaped(id)]
	}
	// RFC 6749, section 2.3.1, has clients form-encode the header. Many do not.
	if client == nil || !secret.Equal(client.Secret, given) && (!basic || !secret.Equal(client.Secret, unescaped(given))) {
		failure := refuse("invalid_client", "the client %s is unknown, or its secret is wrong", id)
		failure.Status, failure.challenge = http.StatusUnauthorized, `Basic realm="oauth"`
		return nil, failure
	}
	if named := form.Get("client_id"); named != "" && named != client.ID {
		return nil, refuse(invalidRequest, "client_id is not the client that authenticated")
	}
	return client, nil
}

func unescaped(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		return decoded
	}
	return text
}
