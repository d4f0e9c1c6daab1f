package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

const apacheModules = "/usr/lib/apache2/modules"

// apacheConfig admits one role to /private. There are no files, so its 404 page
// shows what mod_auth_openidc made of the claims.
const apacheConfig = `
ServerName 127.0.0.1
Listen 127.0.0.1:$PORT
DefaultRuntimeDir $DIR
PidFile $DIR/apache.pid
ErrorLog $DIR/apache.log
DocumentRoot $DIR
User #65534
Group #65534

OIDCProviderMetadataURL ` + loopbackLogin + `/oauth2/.well-known/openid-configuration
OIDCClientID apache
OIDCClientSecret ` + oddSecret + `
OIDCRedirectURI http://127.0.0.1:$PORT/private/callback
OIDCCryptoPassphrase the-passphrase-of-this-test
OIDCScope "openid profile email groups"
OIDCRemoteUserClaim preferred_username
OIDCCookieHTTPOnly On

<Location /private>
	AuthType openid-connect
	Require claim groups:engineers
	ErrorDocument 404 "in as %{REMOTE_USER} with %{reqenv:OIDC_CLAIM_email}"
</Location>
`

// startApache runs Apache on $PORT until the test ends.
func (s *server) startApache(extra string) {
	s.t.Helper()
	apache := testenv.Need(s.t, "apache2")[0]
	var modules strings.Builder
	for _, name := range []string{"mpm_event", "authn_core", "authz_core", "authz_user", "auth_openidc"} {
		path := filepath.Join(apacheModules, "mod_"+name+".so")
		if _, err := os.Stat(path); err != nil {
			testenv.Unavailable(s.t, "it needs %s, from the package apache2 or libapache2-mod-auth-openidc", path)
		}
		fmt.Fprintf(&modules, "LoadModule %s_module %s\n", name, path)
	}
	// As root, Apache changes to a user who must be able to enter its directory.
	dir, err := os.MkdirTemp("", "apache-") // the parent of a test's own directory is private
	must(s.t, errors.Join(err, os.Chmod(dir, 0o755)))
	config := filepath.Join(dir, "apache.conf")
	must(s.t, os.WriteFile(config, []byte(modules.String()+s.fill(strings.ReplaceAll(apacheConfig, "$DIR", dir))+extra), 0o600))

	cmd := exec.CommandContext(s.t.Context(), apache, "-X", "-d", dir, "-f", config)
	var output strings.Builder
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &output, &output, 5*time.Second
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	must(s.t, cmd.Start())
	s.t.Cleanup(func() {
		_ = cmd.Wait() // it ends with the test's context
		if log, _ := os.ReadFile(filepath.Join(dir, "apache.log")); s.t.Failed() {
			s.t.Logf("Apache's log:\n%s%s", &output, log)
		}
		must(s.t, os.RemoveAll(dir))
	})
	eventually(s.t, "Apache listens", func() bool {
		connection, err := net.Dial("tcp", s.fill("127.0.0.1:$PORT"))
		return err == nil && connection.Close() == nil
	})
}

func TestApacheLogsUsersInAndOut(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	for name, extra := range map[string]string{
		"code":                  "",
		"hybrid by form post":   "OIDCResponseType \"code id_token token\"\nOIDCResponseMode form_post\nOIDCProviderTokenEndpointAuth client_secret_jwt\n",
		"implicit by form post": "OIDCResponseType id_token\nOIDCResponseMode form_post\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, caddyfile(ldapBackend(directory.Directory)+"url "+loopbackLogin+`
				oauth {
					client apache {
						secret `+oddSecret+`
						redirect_uri http://127.0.0.1:$PORT/private/callback
						post_logout_redirect_uri http://127.0.0.1:$PORT/bye
						backchannel_logout_uri http://127.0.0.1:$PORT/private/callback?logout=backchannel
						response_types code id_token "code id_token token"
						skip_consent
					}
				}`, loopbackBlock))
			s.startApache(extra)
			private := s.fill("http://127.0.0.1:$PORT/private/page")
			logIn := func(browser *visitor.Browser, user string) *visitor.Page {
				t.Helper()
				browser.Header.Set("Accept", "text/html")
				page := browser.Open(private).Expect(200, "Log in").LogIn(user, password)
				if extra != "" {
					page = page.Submit() // what the page's script does
				}
				return page
			}
			logIn(s.browser(), "bob").Expect(401)
			alice := s.browser()
			logIn(alice, "alice").Expect(404, "in as alice with alice@example.test")

			// A logout at Apache ends the login here, and the other way round.
			bye := s.fill("http://127.0.0.1:$PORT/bye")
			if page := alice.Open(s.fill("http://127.0.0.1:$PORT/private/callback?logout=") + url.QueryEscape(bye)); page.URL.String() != bye {
				t.Fatalf("the logout ended at %s: %s", page.URL, page.Body)
			}
			logIn(alice, "alice").Expect(404, "in as alice")
			alice.Open(s.fill(loopbackLogin+"/.gatehouse/logout")).Submit().Expect(200, "logged out")
			eventually(t, "Apache has ended its session", func() bool { return alice.Open(private).Title() == "Log in" })
		})
	}
}
