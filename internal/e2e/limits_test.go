package e2e

import (
	"crypto/rand"
	"database/sql"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// startOpenToAll starts a server with every way in that needs no credentials to try.
func startOpenToAll(t *testing.T) *server {
	s := install(t)
	issuer := strings.Replace(machineClient, "oauth {", lines(`oauth { | registration { | open | } | `+
		`client anyone { | public | redirect_uri http://$APP/callback | grant_types authorization_code device_code | }`), 1)
	s.configure(caddyfile(s.anyUser()+issuer+"store sqlite store.db", loginBlock+inWiki(`protect { | basic | bearer | } | reverse_proxy $APP`)))
	s.start()
	return s
}

func TestInputPastItsLimitIsRefusedClearly(t *testing.T) {
	t.Parallel()
	s := startOpenToAll(t)
	long := func(n int) string { return strings.Repeat("x", n) }
	logIn := func(name, password string) *visitor.Page {
		return s.browser().Post(s.fill(loginSite+"/.gatehouse/login"), "username", name, "password", password)
	}
	token := func(fields ...string) *visitor.Page {
		return s.asMachine(s.browser(), "/token", append(fields, "grant_type", "client_credentials")...)
	}
	authorize := func(name, value string) string {
		return s.browser().Open(s.fill(loginSite+"/oauth2/authorize?response_type=code&client_id=machine&scope=openid&redirect_uri=http://$APP/callback&") +
			name + "=" + url.QueryEscape(value)).URL.Query().Get("error")
	}
	var scopes, parameters []string
	for n := range 101 {
		scopes, parameters = append(scopes, fmt.Sprint("s", n)), append(parameters, fmt.Sprint("p", n), "1")
	}

	s.keepsOut(func() {
		logIn("alice", long(33<<10)).Expect(http.StatusRequestEntityTooLarge, "at most 32768 bytes")
		logIn(long(513), password).Expect(http.StatusUnauthorized)
		logIn("alice", password+long(1024)).Expect(http.StatusUnauthorized)
	})
	if len(s.logged("login_refused", "512")) != 1 || len(s.logged("login_refused", "1024")) != 1 {
		t.Error("the log does not name the limits on a name and a password")
	}
	for _, header := range []string{"Authorization: Bearer ", "Authorization: Basic ", "Cookie: gatehouse_session_$PORT="} {
		s.refuses("GET /", header+long(17<<10))
	}
	token("padding", long(65<<10)).Expect(http.StatusBadRequest, "longer than 65536 bytes")
	token(parameters...).Expect(http.StatusBadRequest, "more than 100 parameters")
	token("scope", strings.Join(scopes, " ")).Expect(http.StatusBadRequest, "invalid_scope", "64")
	if got := authorize("claims", strings.Repeat(`{"userinfo":`, 200)+"1"+strings.Repeat("}", 200)+long(2000)); got != "invalid_request" {
		t.Errorf("deep and long claims got the error %q", got)
	}
	s.asMachine(s.browser(), "/par", "response_type", "code", "request", "e30."+long(33<<10)+".e30").Expect(http.StatusBadRequest, "invalid_request_object")
	for _, metadata := range []string{`{"client_name":"` + long(33<<10) + `"}`, `{"jwks":` + strings.Repeat("[", 15000) + strings.Repeat("]", 15000) + `}`} {
		if status := s.register(metadata); status != http.StatusBadRequest {
			t.Errorf("registering %.20s… got status %d", metadata, status)
		}
	}
}

func (s *server) register(metadata string) (status int) {
	response, err := (&http.Client{Transport: s.transport()}).Post(s.fill(loginSite+"/oauth2/register"), "application/json", strings.NewReader(metadata))
	if err != nil {
		s.t.Error(err)
		return 0
	}
	defer response.Body.Close()
	return response.StatusCode
}

// The first wave uses up what strangers are allowed. The second must then leave
// next to nothing behind.
func TestAFloodOfStrangersLeavesLittleBehindAndUsersKeepWorking(t *testing.T) {
	t.Parallel()
	s := startOpenToAll(t)
	alice := s.logIn(wiki, "alice")
	request := visitor.Form("response_type", "code", "client_id", "anyone", "scope", "openid", "redirect_uri", s.fill("http://$APP/callback"),
		"code_challenge", secret.NewToken(), "code_challenge_method", "S256")
	const strangers, rounds = 100, 3
	wave := func() (rows, heap int) {
		var all sync.WaitGroup
		for range strangers {
			all.Go(func() {
				for range rounds {
					b := s.browser()
					b.Open(s.fill(wiki + "/" + rand.Text()))
					b.Open(s.fill(loginSite+"/oauth2/authorize?") + request.Encode())
					b.Send(http.MethodGet, s.fill(wiki), nil, "Cookie", s.fill("gatehouse_session_$PORT=")+secret.NewToken())
					b.Send(http.MethodGet, s.fill(wiki), nil, "Authorization", "Bearer "+secret.NewToken())
					b.Post(s.fill(loginSite+"/.gatehouse/login"), "username", rand.Text(), "password", "guess")
					b.Send(http.MethodPost, s.fill(loginSite+"/oauth2/par"), request)
					b.Send(http.MethodPost, s.fill(loginSite+"/oauth2/device_authorization"), visitor.Form("client_id", "anyone", "scope", "openid"))
					s.register(`{"redirect_uris":["https://client.example/callback"]}`)
				}
			})
		}
		for range 20 {
			s.reaches(func() { alice.Fetch(s.fill(wiki)).Expect(http.StatusOK, seenAs("alice")) })
		}
		s.keepsOut(all.Wait)
		s.profileFigure("heap", "HeapAlloc = ") // pools are emptied only by a second collection
		return s.storedRows(), s.profileFigure("heap", "HeapAlloc = ")
	}
	rows, heap := wave()
	moreRows, moreHeap := wave()
	t.Logf("rows: %d, then %d; heap: %d, then %d", rows, moreRows, heap, moreHeap)
	// Allowances come back slowly. Any one kind of request, unbounded, would leave more.
	if moreRows-rows >= strangers*rounds || moreHeap-heap > 4<<20 {
		t.Error("the flood keeps taking room")
	}
	alice.Post(s.fill(loginSite+"/.gatehouse/login"), "username", "alice", "password", password).Expect(http.StatusOK, "alice")
}

func (s *server) storedRows() (total int) {
	db, err := sql.Open("sqlite", s.Path("store.db")+"?_pragma=busy_timeout(10000)")
	must(s.t, err)
	defer db.Close()
	var sum string
	must(s.t, db.QueryRowContext(s.t.Context(), `SELECT group_concat('(SELECT count(*) FROM ' || name || ')', ' + ')
		FROM sqlite_schema WHERE type = 'table'`).Scan(&sum))
	must(s.t, db.QueryRowContext(s.t.Context(), "SELECT "+sum).Scan(&total))
	return total
}
