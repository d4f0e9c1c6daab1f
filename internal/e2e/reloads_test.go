package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// redialling sends a request again if its connection ended with no answer, as
// browsers do. At a reload Caddy drops those that it has not begun to read.
type redialling struct{ http.RoundTripper }

func (r redialling) RoundTrip(request *http.Request) (response *http.Response, err error) {
	for range 3 {
		again := request.Clone(request.Context())
		if request.GetBody != nil {
			again.Body, _ = request.GetBody()
		}
		if response, err = r.RoundTripper.RoundTrip(again); err == nil {
			break
		}
	}
	return response, err
}

// profileFigure returns a number from one of the server's Go profiles.
func (s *server) profileFigure(profile, label string) int {
	s.t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", s.Path("admin.sock"))
	}}}
	response, err := client.Get("http://127.0.0.1/debug/pprof/" + profile + "?debug=1&gc=1")
	must(s.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(s.t, err)
	figure, err := strconv.Atoi(strings.TrimPrefix(regexp.MustCompile(label+`\d+`).FindString(string(text)), label))
	must(s.t, err)
	return figure
}

func TestAHundredReloadsUnderLoadFailNothingAndLeakNothing(t *testing.T) {
	t.Parallel()
	if _, err := os.Stat("/proc/self/fd"); err != nil {
		testenv.Unavailable(t, "it counts open files in /proc")
	}
	directory := testenv.StartOpenLDAP(t)
	relay := testenv.StartRelay(t, strings.TrimPrefix(directory.URL, "ldaps://"))
	relayed := *directory.Directory
	relayed.URL = "ldaps://" + relay.Address
	config := func(n int) string {
		// Caddy's own reverse_proxy keeps idle connections past a reload.
		return caddyfile(ldapBackend(&relayed)+machineClient+fmt.Sprintf(`display_name "Edition %d"`, n),
			loginBlock+inWiki(`protect | respond user=[{http.auth.user.id}]`))
	}
	s := start(t, config(0))
	alice := s.logIn(wiki, "alice").Cookies(s.fill(wiki))
	held := func() (goroutines, files, connections int) {
		open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Process().Pid))
		must(t, err)
		return s.profileFigure("goroutine", "total "), len(open), relay.Open()
	}
	goroutines, files, connections := held()

	load := startLoad(t, func(l *load, n int) {
		browser := visitor.New(l, redialling{s.transport()})
		switch n % 8 {
		case 0:
			browser.Open(s.fill(wiki)).LogIn("bob", password).Expect(http.StatusOK, seenAs("bob"))
		case 1:
			accessTokenIn(s.asMachine(browser, "/token", "grant_type", "client_credentials"))
		default:
			browser.SetCookies(s.fill(wiki), alice...)
			browser.Fetch(s.fill(wiki)).Expect(http.StatusOK, seenAs("alice"))
		}
	})
	for n := 1; n <= 100 && !t.Failed(); n++ {
		must(t, s.reload(config(n)))
		load.await(1)
	}
	load.stop()
	must(t, s.reload(config(0)))

	// The store's pool may have filled. A leak would be a hundred.
	const pools = 25
	t.Logf("at first: %d goroutines, %d files, %d LDAP connections", goroutines, files, connections)
	var g, f, c int
	defer func() { t.Logf("at last: %d goroutines, %d files, %d LDAP connections", g, f, c) }()
	eventually(t, "the old configurations let go", func() bool {
		g, f, c = held()
		return g <= goroutines+pools && f <= files+pools && c <= connections
	})
}
