package e2e

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// The sites that most tests use.
const (
	wiki      = "http://wiki.localhost:$PORT"
	loginSite = "http://login.localhost:$PORT2"

	protectedWiki = wiki + " {\nprotect\nreverse_proxy $APP\n}\n"
	loginBlock    = loginSite + " {\ngatehouse\n}\n"
)

// dialLoopback reaches every host name at 127.0.0.1.
func dialLoopback(ctx context.Context, network, address string) (net.Conn, error) {
	_, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	return new(net.Dialer).DialContext(ctx, network, "127.0.0.1:"+port)
}

// transport trusts the server's own authority, if it has one.
func (s *server) transport() *http.Transport {
	roots := x509.NewCertPool()
	if root, err := os.ReadFile(s.Path("home/data/caddy/pki/authorities/local/root.crt")); err == nil {
		roots.AppendCertsFromPEM(root)
	}
	return &http.Transport{
		DialContext: dialLoopback, TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true,
		// A kept connection may outlive the configuration that accepted it.
		DisableKeepAlives: true, ResponseHeaderTimeout: patience,
	}
}

// browser returns a new browser with no cookies.
func (s *server) browser() *visitor.Browser { return visitor.New(s.t, s.transport()) }

// logIn returns a browser in which a user with no second factor has opened a
// page of the application.
func (s *server) logIn(address, user string) *visitor.Browser {
	s.t.Helper()
	browser := s.browser()
	browser.Open(s.fill(address)).LogIn(user, password).Expect(http.StatusOK, seenAs(user))
	return browser
}

// enrol confirms the key on an enrolment page, and goes past the recovery codes.
func (s *server) enrol(page *visitor.Page) (key string, next *visitor.Page) {
	s.t.Helper()
	key = page.TOTPKey()
	return key, page.Submit("code", s.code(key, 0)).Expect(http.StatusOK, "recovery codes").Submit()
}

// code returns the TOTP code of some steps from now. One step ahead is accepted,
// which gives a test a second code without waiting.
func (s *server) code(key string, steps int) string {
	s.t.Helper()
	code, err := totp.GenerateCode(key, time.Now().Add(time.Duration(steps)*30*time.Second))
	must(s.t, err)
	return code
}

// cookieLine returns the header with which a browser would open the wiki.
func (s *server) cookieLine(browser *visitor.Browser) string {
	var pairs []string
	for _, cookie := range browser.Cookies(s.fill(wiki)) {
		pairs = append(pairs, cookie.String())
	}
	return "Cookie: " + strings.Join(pairs, "; ")
}

// reply is the answer to a raw request.
type reply struct {
	status int
	header http.Header
	body   string
}

// raw sends a request such as "GET /a/../b" to $PORT byte for byte, which Go's
// client would not. Unless a line gives another, the host is the wiki's.
func (s *server) raw(request string, lines ...string) reply {
	s.t.Helper()
	conn, err := dialLoopback(s.t.Context(), "tcp", s.fill(":$PORT"))
	must(s.t, err)
	defer conn.Close()
	must(s.t, conn.SetDeadline(time.Now().Add(patience)))
	if !slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, "Host:") }) {
		lines = append([]string{"Host: wiki.localhost:$PORT"}, lines...)
	}
	_, err = io.WriteString(conn, s.fill(request+" HTTP/1.1\r\n"+strings.Join(lines, "\r\n")+"\r\n\r\n"))
	must(s.t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(s.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(s.t, err)
	return reply{response.StatusCode, response.Header, string(body)}
}

// refuses fails the test unless a raw request gets an error and stays away from
// the application.
func (s *server) refuses(request string, lines ...string) (got reply) {
	s.t.Helper()
	s.keepsOut(func() { got = s.raw(request, lines...) })
	if got.status < http.StatusBadRequest {
		s.t.Errorf("%s %q: got status %d, want a refusal", request, lines, got.status)
	}
	return got
}

// passes returns a raw request as the application received it.
func (s *server) passes(request string, lines ...string) *http.Request {
	s.t.Helper()
	return s.reaches(func() {
		s.t.Helper()
		if got := s.raw(request, lines...); got.status != http.StatusOK {
			s.t.Fatalf("%s %q: got status %d, want 200: %s", request, lines, got.status, got.body)
		}
	})
}
