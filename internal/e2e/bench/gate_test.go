package bench

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

// Each application names its user, which shows that a request was let in as the
// right one.
const respond = `respond "hello {http.request.header.Remote-User}"`

func upstream(b *testing.B, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	b.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func visit(name string, s *server, header, want string) *work {
	return &work{name: name, server: s, do: func(c *conn, _ int) error { return c.get("app", header, want) }}
}

// bareRespond gets a request like a logged-in user's, and has no gatehouse options.
func bareRespond(b *testing.B) *work {
	return visit("bare respond", serve(b, "", "app", respond), "Cookie: gatehouse_session="+strings.Repeat("x", 43), "hello ")
}

// identityHeaders show what it costs only to carry an identity to the application.
const identityHeaders = "\r\nRemote-User: alice\r\nRemote-Name: Test Account alice\r\n" +
	"Remote-Email: alice@example.test\r\nRemote-Groups: staff,engineers,vpn-users"

func BenchmarkThroughReverseProxy(b *testing.B) {
	proxy := "reverse_proxy " + upstream(b, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, "hello "+r.Header.Get("Remote-User"))
	})
	forward := "forward_auth " + upstream(b, func(http.ResponseWriter, *http.Request) {}) + " {\nuri /\n}\n"
	gate := serve(b, anyUser(b), "app", "protect\n"+proxy)
	api := serve(b, anyUser(b)+issuerOptions, "login", "gatehouse", "app", "protect {\nbearer {\naudience api\n}\n}\n"+proxy)
	bare, cookie := serve(b, "", "app", proxy), gate.logIn("alice")
	compare(
		visit("bare reverse_proxy", bare, cookie, "hello "),
		visit("  the client sends the four identity headers", bare, cookie+identityHeaders, "hello alice"),
		visit("logged in, through reverse_proxy", gate, cookie, "hello alice"),
		visit("bearer token, through reverse_proxy", api, "Authorization: Bearer "+api.tokenFor("alice", "access_token"), "hello alice"),
		visit("forward_auth to a server that does nothing", serve(b, "", "app", forward+proxy), cookie, "hello "),
	)
}

func BenchmarkToRespond(b *testing.B) {
	// Re-checks depend on the backend, and would begin in the middle of the rounds.
	options := anyUser(b) + "session {\nrecheck 1h\n}"
	const site = "protect {\nallow role staff\nidentity {\nonly_roles staff engineers vpn-users\n}\n}\n" + respond
	bare, one, crowded := bareRespond(b), serve(b, options, "app", site), serve(b, options, "app", site)
	time.Sleep(2 * time.Second)
	fmt.Printf("\nidle memory: %.1f MiB above the %.1f MiB of no gatehouse options\n",
		(one.resident()-bare.server.resident())/(1<<20), bare.server.resident()/(1<<20))

	cookies, greetings := crowded.crowd("app", *scale), make([]string, *scale)
	for n := range greetings {
		greetings[n] = "hello " + user(n)
	}
	crowded.Stop(b)
	crowded.start(options, "app", site)
	many := &work{name: fmt.Sprintf("%d sessions in use", *scale), server: crowded, do: func(c *conn, n int) error {
		n = n * 7919 % *scale // a prime, so that neighbours in memory do not follow each other
		return c.get("app", cookies[n], greetings[n])
	}}
	many.until(100)
	heap, resident := crowded.heap(), crowded.resident()
	many.until(*scale)
	fmt.Printf("each cached session: %.0f bytes of heap, %.0f resident\n",
		(crowded.heap()-heap)/float64(*scale-100), (crowded.resident()-resident)/float64(*scale-100))

	compare(bare,
		visit("logged in, to respond", one, one.logIn("alice"), "hello alice"),
		visit("a user in 300 groups", one, one.logIn("joiner"), "hello joiner"),
		many,
	)
}
