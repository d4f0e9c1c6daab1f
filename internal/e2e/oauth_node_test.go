package e2e

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// Programs that are not ours cannot be told that every name is loopback.
const (
	loopbackLogin = "http://127.0.0.1:$PORT2"
	loopbackBlock = loopbackLogin + " {\ngatehouse\n}\n"

	// oddSecret holds what clients encode differently.
	oddSecret = "an+odd/secret=with%41:and~more-than-32-bytes"
)

// goThrough does what alice would on each of the issuer's pages.
func goThrough(page *visitor.Page) *visitor.Page {
	if page.Title() == "Connect a device" {
		page = page.Submit("user_code", page.URL.Query().Get("user_code"))
	}
	if page.Title() == "Log in" {
		page = page.LogIn("alice", password)
	}
	if strings.HasPrefix(page.Title(), "Allow") {
		page = page.Submit("decision", "accept")
	}
	return page
}

func TestNodesOpenIDClientCompletesEveryFlow(t *testing.T) {
	t.Parallel()
	dir, directory := testenv.InstallFromNPM(t, "testdata/openid-client"), testenv.StartOpenLDAP(t)
	s := start(t, caddyfile(ldapBackend(directory.Directory)+"url "+loopbackLogin+`
		oauth {
			path_prefix /auth
			registration {
				token the-initial-access-token
			}
			client node {
				secret `+oddSecret+`
				redirect_uri http://$APP/callback
				post_logout_redirect_uri http://$APP/callback/bye
				grant_types authorization_code refresh_token client_credentials
				response_types code "code id_token"
			}
		}`, loopbackBlock))

	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	node := exec.CommandContext(ctx, testenv.Need(t, "node")[0], "flows.js")
	var stderr strings.Builder
	node.Dir, node.Stderr = dir, &stderr
	node.Env = []string{
		s.fill("ISSUER=" + loopbackLogin + "/auth/oauth2"), s.fill("CALLBACK=http://$APP/callback"), "SECRET=" + oddSecret, "INITIAL_TOKEN=the-initial-access-token",
	}
	answers, err := node.StdinPipe()
	must(t, err)
	output, err := node.StdoutPipe()
	must(t, err)
	must(t, node.Start())

	var passed []string
	browser := s.browser()
	browser.StopAt = "/callback"
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if word, rest, _ := strings.Cut(lines.Text(), " "); word == "VISIT" {
			page := goThrough(browser.Open(rest))
			if page.Status >= 400 {
				t.Errorf("%s: %d %s", page.URL, page.Status, page.Texts("p"))
			}
			fmt.Fprintln(answers, cmp.Or(page.Header.Get("Location"), page.URL.String()))
		} else if word == "PASSED" {
			passed = append(passed, rest)
		}
	}
	const want = "code, refresh, client credentials, hybrid, RFC 8414, registration, private_key_jwt and an encrypted ID token, request object, PAR, device, logout"
	if err := node.Wait(); err != nil || strings.Join(passed, ", ") != want {
		t.Errorf("node passed %q, then: %v\n%s", passed, err, &stderr)
	}
}
