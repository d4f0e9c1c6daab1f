package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func (s *server) onPostgres(address string) string {
	return caddyfile(s.anyUser()+sharedKey+"store postgres "+address,
		"http://login.localhost:$PORT {\ngatehouse\ngatehouse_ready /ready\n}\n"+wiki+" {\nprotect\nreverse_proxy $APP\n}\n"+
			"http://public.localhost:$PORT {\nrespond welcome\n}\n")
}

func TestNodeFollowsAPromotedStandby(t *testing.T) {
	t.Parallel()
	first := testenv.StartPrimary(t)
	second := first.StartStandby(t)
	s := install(t)
	s.configure(s.onPostgres(first.URLThrough(first.Address(), second.Address())))
	s.start()
	alice, bob := s.logIn(wiki, "alice"), s.logIn(wiki, "bob")
	stolen := s.browser()
	stolen.SetCookies(s.fill(wiki), bob.Cookies(s.fill(wiki))...)
	bob.Post(s.fill(wiki + "/.gatehouse/logout")).Expect(http.StatusOK)
	first.AwaitStandby(t)

	t.Log("a standby admits nobody, and the log says why")
	first.Stop()
	s.awaitStatus(alice, wiki, http.StatusServiceUnavailable)
	eventually(t, "the cause is logged", func() bool { return len(s.logged("could not hear from the other nodes", "is a standby")) > 0 })

	second.Promote(t)
	s.awaitStatus(alice, wiki, http.StatusOK)
	s.keepsOut(func() { s.awaitStatus(stolen, wiki, http.StatusUnauthorized) })
	eventually(t, "the recovery is logged", func() bool { return len(s.logged("hearing from the other nodes again")) > 0 })

	t.Log("the first host of the URL comes back as the standby")
	first.Follow(t, second)
	s.restart()
	s.awaitStatus(alice, wiki, http.StatusOK)
	s.logIn(wiki, "zoe")
}

func TestNodeStartsWhileTheDatabaseIsAway(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	pooled := postgres.StartPgBouncer(t, "session")
	s := install(t)
	config := s.onPostgres(postgres.URL)
	s.configure(config)
	s.start()
	alice := s.logIn(wiki, "alice")

	t.Log("a reload to a store that is out of reach keeps the one that works")
	wantError(t, s.reload(s.onPostgres(postgres.URLThrough("127.0.0.1:"+unusedPort(t)))), "no PostgreSQL primary can be reached")
	s.awaitStatus(alice, wiki, http.StatusOK)

	isAway := func(welcome string) {
		t.Helper()
		s.browser().Open(s.fill("http://public.localhost:$PORT")).Expect(http.StatusOK, welcome)
		s.wantMetrics(`gatehouse_up{kind="store",name="postgres"} 0`)
		s.keepsOut(func() {
			for _, browser := range []*visitor.Browser{alice, s.browser()} {
				for _, address := range []string{wiki, "http://login.localhost:$PORT/ready", "http://login.localhost:$PORT/.gatehouse/login"} {
					browser.Open(s.fill(address)).Expect(http.StatusServiceUnavailable)
				}
			}
		})
	}
	postgres.Stop()
	must(t, s.reload(strings.Replace(config, "welcome", "hello", 1)))
	isAway("hello")
	s.configure(config)
	s.restart()
	isAway("welcome")
	if len(s.logged("answer 503 until the store opens", "refused")) == 0 {
		t.Error("the cause is not logged")
	}
	postgres.Restart(t)
	s.awaitStatus(alice, wiki, http.StatusOK)
	s.browser().Open(s.fill("http://login.localhost:$PORT/ready")).Expect(http.StatusOK)

	t.Log("a wrong key is still refused, and PgBouncer serves as the server does")
	wantError(t, s.reload(strings.Replace(config, "the-key-", "not-the-key-", 1)), "secret")
	must(t, s.reload(s.onPostgres(pooled)))
	s.awaitStatus(alice, wiki, http.StatusOK)
	s.logIn(wiki, "bob")
	alice.Post(s.fill(wiki + "/.gatehouse/logout")).Expect(http.StatusOK)
	s.awaitStatus(alice, wiki, http.StatusUnauthorized)
}
