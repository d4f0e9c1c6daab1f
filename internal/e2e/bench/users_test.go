package bench

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// anyUser returns a backend that knows every name, which fills a store through
// real logins. Its users have about as much to them as a directory's.
func anyUser(b *testing.B) string {
	path := filepath.Join(b.TempDir(), "users.star")
	must(b, os.WriteFile(path, []byte(`
def authenticate(attempt):
    name = attempt.username
    roles = ["staff", "engineers", "vpn-users"]
    if name == "joiner":
        roles += ["project-%d-members" % n for n in range(297)]
    return accept(id = "4f8e2c1a-7b3d-4e5f-9a6c-" + name, full_name = "Test Account " + name,
                  email = name + "@example.test", roles = roles)
`), 0o600))
	return fmt.Sprintf("backend script %q\n", path)
}

func user(n int) string { return fmt.Sprintf("user%06d", n) }

// logIn returns the header line that carries the new session.
func (c *conn) logIn(site, name string) (string, error) {
	err := c.post(site, "/.gatehouse/login", http.StatusSeeOther, "", "username", name, "password", testenv.Password)
	if err != nil {
		return "", err
	}
	for _, line := range c.header["Set-Cookie"] {
		if pair, _, _ := strings.Cut(line, ";"); strings.HasPrefix(pair, "gatehouse_session") && !strings.HasSuffix(pair, "=") {
			return "Cookie: " + pair, nil
		}
	}
	return "", errors.New("the login opened no session")
}

func (s *server) logIn(name string) string {
	c := s.dial()
	defer c.Close()
	cookie, err := c.logIn("app", name)
	must(s.b, err)
	return cookie
}

// crowd logs in so many users, and returns their cookies.
func (s *server) crowd(site string, size int) []string {
	cookies := make([]string, size)
	(&work{name: "filling the store", server: s, connections: 90, do: func(c *conn, n int) (err error) {
		cookies[n], err = c.logIn(site, user(n))
		return err
	}}).until(size)
	return cookies
}

const (
	clientSecret = "the-secret-of-the-benchmark-client"

	issuerOptions = `
		url http://login.localhost:$PORT
		oauth {
			client bench {
				secret ` + clientSecret + `
				grant_types password refresh_token client_credentials
				resources api
			}
		}
	`
)

// token calls the token endpoint and returns a member of its answer.
func (c *conn) token(member string, fields ...string) (string, error) {
	start := `"` + member + `":"`
	err := c.post("login", "/oauth2/token", http.StatusOK, start, append(fields, "client_id", "bench", "client_secret", clientSecret)...)
	_, rest, _ := bytes.Cut(c.body.Bytes(), []byte(start))
	value, _, _ := bytes.Cut(rest, []byte(`"`))
	return string(value), err
}

func (s *server) tokenFor(name, member string) string {
	c := s.dial()
	defer c.Close()
	token, err := c.token(member, "grant_type", "password", "username", name, "password", testenv.Password,
		"scope", "openid profile email groups offline_access", "resource", "api")
	must(s.b, err)
	return token
}
