package e2e

import (
	"context"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

const sharedKey = "secret_key the-key-that-all-the-nodes-have-in-common\n"

// balancer returns a transport that sends each request to the next node, whatever
// port it names.
func balancer(nodes ...*server) *http.Transport {
	var turn atomic.Uint32
	return &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return dialLoopback(ctx, network, nodes[int(turn.Add(1))%len(nodes)].fill(":$PORT"))
	}}
}

// configureNode gives a server the public addresses and the application of another.
func (s *server) configureNode(like *server, store string) {
	s.configure(caddyfile(s.anyUser()+sharedKey+like.fill(machineClient+"origins "+wiki)+"\nsecond_factor totp\nstore "+store,
		"http://login.localhost:$PORT {\ngatehouse\n}\n"+wiki+" {\nprotect\nreverse_proxy "+like.fill("$APP")+"\n}\n"))
}

func TestNodesOnPostgreSQLAreOneSystem(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	address, err := url.Parse(postgres.URL)
	must(t, err)
	link := testenv.StartRelay(t, address.Host)
	address.Host = link.Address

	// The installation begins as one node on SQLite.
	s := install(t)
	s.configureNode(s, "sqlite store.db")
	s.start()
	alice := visitor.New(t, balancer(s))
	key, _ := s.enrol(alice.Open(s.fill(wiki)).LogIn("alice", password))
	s.stop()
	s.Env = []string{"DATABASE_URL=" + postgres.URL}
	if output, err := s.command(t.Context(), "auth", "move-store", "store.db", "{env.DATABASE_URL}").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	nodes := []*server{s, install(t), install(t)}
	remote := nodes[2]
	for i, store := range []string{"{env.DATABASE_URL}", postgres.URL, address.String()} {
		nodes[i].configureNode(s, "postgres "+store)
		nodes[i].start()
	}
	at := func(browser *visitor.Browser, node *server) *visitor.Browser {
		pinned := visitor.New(t, balancer(node))
		pinned.SetCookies(s.fill(wiki), browser.Cookies(s.fill(wiki))...)
		return pinned
	}
	everyNodeAnswers := func(browser *visitor.Browser, status int) {
		t.Helper()
		for _, node := range nodes {
			s.awaitStatus(at(browser, node), wiki, status)
		}
	}
	everyNodeAnswers(alice, http.StatusOK)

	t.Log("a login takes each step on another node, and a logout reaches all")
	roaming := visitor.New(t, balancer(nodes...))
	roaming.Open(s.fill(wiki)).LogIn("alice", password).Submit("code", s.code(key, 1)).Expect(http.StatusOK, seenAs("alice"))
	token := accessTokenIn(s.redeemAsMachine(roaming, s.authorizeMachine(roaming)))
	for range nodes {
		s.asMachine(roaming, "/introspection", "token", token).Expect(http.StatusOK, `"active":true`)
	}
	s.asMachine(roaming, "/revocation", "token", token).Expect(http.StatusOK)
	for _, node := range nodes {
		eventually(t, "a node hears of a revocation", func() bool {
			return strings.Contains(s.asMachine(at(roaming, node), "/introspection", "token", token).Body, `"active":false`)
		})
	}
	everyNodeAnswers(roaming, http.StatusOK)
	stolen := at(roaming, s)
	roaming.Post(s.fill(wiki + "/.gatehouse/logout")).Expect(http.StatusOK)
	everyNodeAnswers(stolen, http.StatusUnauthorized)

	t.Log("a node that is cut off stops believing its cache, and misses no logout")
	bob := visitor.New(t, balancer(nodes...))
	s.enrol(bob.Open(s.fill(wiki)).LogIn("bob", password))
	everyNodeAnswers(bob, http.StatusOK)
	link.Silence()
	at(bob, s).Post(s.fill(wiki + "/.gatehouse/logout")).Expect(http.StatusOK)
	s.awaitStatus(at(alice, remote), wiki, http.StatusServiceUnavailable)
	link.Mend()
	s.awaitStatus(at(alice, remote), wiki, http.StatusOK)
	s.keepsOut(func() { everyNodeAnswers(bob, http.StatusUnauthorized) })

	t.Log("the database crashes and comes back")
	postgres.Stop()
	everyNodeAnswers(alice, http.StatusServiceUnavailable)
	s.keepsOut(func() {
		visitor.New(t, balancer(nodes...)).Open(s.fill(wiki)).LogIn("zoe", password).Expect(http.StatusServiceUnavailable)
	})
	postgres.Restart(t)
	everyNodeAnswers(alice, http.StatusOK)
	_, page := s.enrol(visitor.New(t, balancer(nodes...)).Open(s.fill(wiki)).LogIn("zoe", password))
	page.Expect(http.StatusOK, seenAs("zoe"))
	for _, node := range nodes {
		if strings.Contains(node.log(), "Tr0ubadour") {
			t.Error("the database's password is in a log")
		}
	}
}
