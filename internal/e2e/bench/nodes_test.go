package bench

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// BenchmarkPostgreSQL runs the database, with every commit synced, on the same cores.
func BenchmarkPostgreSQL(b *testing.B) {
	postgres := testenv.StartPostgresIn(b, os.TempDir())
	shared := func() string {
		return "store postgres " + postgres.NewDatabase(b) + "\nsecret_key the-key-that-all-the-nodes-have-in-common\n"
	}
	options := anyUser(b) + "session {\nrecheck 1h\n}\n"
	const site = "protect\n" + respond
	nodeOptions := options + shared()
	alone, node := serve(b, options, "app", site), serve(b, nodeOptions, "app", site)
	issuer := serve(b, options+shared()+issuerOptions, "login", "gatehouse")

	compare(bareRespond(b),
		visit("logged in, on PostgreSQL", node, node.logIn("alice"), "hello alice"),
		scriptLogins("logins with a script backend, on SQLite", alone),
		scriptLogins("logins with a script backend, on PostgreSQL", node),
		clientCredentials("client credentials, on PostgreSQL", issuer),
		introspection("introspection, on PostgreSQL", issuer),
		refresh("refresh, on PostgreSQL", issuer),
	)

	peer := serve(b, nodeOptions+fmt.Sprintf("origins http://app.localhost:%d", node.port), "app", site)
	peer.publicPort = node.port
	timeLogouts(b, "idle", node, peer)
	var busy sync.WaitGroup
	done := make(chan struct{})
	for _, s := range []*server{node, peer} {
		logins := scriptLogins("logins beside the logouts", s)
		busy.Go(func() {
			for open := true; open; {
				logins.run(*length, 0)
				select {
				case <-done:
					open = false
				default:
				}
			}
		})
	}
	defer busy.Wait()
	defer close(done)
	timeLogouts(b, "both flooded with logins", node, peer)
}

func scriptLogins(name string, s *server) *work {
	return &work{name: name, server: s, do: func(c *conn, n int) error {
		_, err := c.logIn("app", user(n%directoryUsers))
		return err
	}}
}

// timeLogouts measures from one node's answer to a logout until another, which had
// the session in its cache, has refused it.
func timeLogouts(b *testing.B, title string, here, there *server) {
	near, far := here.dial(), there.dial()
	defer near.Close()
	defer far.Close()
	waits := make([]time.Duration, 100)
	for n := range waits {
		cookie, err := near.logIn("app", "leaver")
		must(b, err)
		must(b, far.get("app", cookie, "hello leaver"))
		must(b, near.send(http.MethodPost, "app", "/.gatehouse/logout", cookie, http.StatusSeeOther))
		began := time.Now()
		for far.send(http.MethodGet, "app", "/", cookie, http.StatusUnauthorized) != nil {
			if time.Since(began) > time.Minute {
				b.Fatal("the other node never refused a session that had ended")
			}
		}
		waits[n] = time.Since(began)
	}
	fmt.Printf("a logout holds on another node, %s: median %.1f ms, longest of %d %.1f ms\n", title,
		slices.Sorted(slices.Values(waits))[len(waits)/2].Seconds()*1e3, len(waits), slices.Max(waits).Seconds()*1e3)
}
