package engine

import (
	"bytes"
	"crypto/tls"
	"database/sql"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/store"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

const (
	wiki      = "https://wiki.example.org"
	crm       = "https://crm.example.net"
	loginSite = "https://login.example.com"

	rightPassword = "correct horse"
	secretKey     = "kkkkkkkkkkkkkkkkkkkkkkkkkkkkkkkk"
)

// rig is the whole engine, on a real store, with a clock that the test moves.
// Requests reach it through no socket.
type rig struct {
	*Engine
	t      testing.TB
	config Config
	path   string
	users  *fakeBackend

	// rules guard the paths that start with their keys.
	rules map[string]*gate.Rule

	// nodes, if set, take the requests in turn.
	nodes []*Engine
	turn  atomic.Uint32

	nowMilli atomic.Int64
	hits     atomic.Int32 // requests that reached the application

	mu    sync.Mutex
	log   bytes.Buffer
	slept []time.Duration
}

func withTOTP(c *Config) { c.Policy.Everyone = true }

func withLoginSite(c *Config) {
	c.Sites, _ = site.NewSites(loginSite, []site.Origin{wiki, crm}, false)
}

func newRig(t *testing.T, options ...func(*Config)) *rig {
	t.Parallel()
	return buildRig(t, options...)
}

// buildRig also serves a fuzz target, whose inputs must share one to be quick. Each
// input then puts its own test into the rig.
func buildRig(t testing.TB, options ...func(*Config)) *rig {
	r := blankRig(t, testenv.NewStore(t), options...)
	var err error
	r.Engine, err = New(t.Context(), r.openPrepared(), r.config)
	r.must(err)
	t.Cleanup(func() { _ = r.state.Close() }) // a test may have broken the store
	return r
}

// blankRig has a configuration, and no engine yet.
func blankRig(t testing.TB, path string, options ...func(*Config)) *rig {
	r := &rig{t: t, path: path, users: newFakeBackend(), rules: map[string]*gate.Rule{"/": {}}}
	r.nowMilli.Store(time.Date(2027, 3, 1, 9, 0, 0, 0, time.UTC).UnixMilli())
	r.config = Config{
		SecretKey: secretKey, Pipeline: delegate.Pipeline{Sources: []delegate.Source{{Name: "corp", Backend: r.users}}}, Policy: auth.Policy{Drift: 1},
		Logger: slog.New(slog.NewTextHandler(r, &slog.HandlerOptions{Level: slog.LevelDebug})), Now: r.now, Sleep: r.sleep,
	}
	r.config.Sites, _ = site.NewSites("", []site.Origin{wiki, crm}, false)
	for _, option := range options {
		option(&r.config)
	}
	return r
}

func (r *rig) start() {
	state, err := OpenState(r.t.Context(), r.path)
	r.must(err)
	r.Engine, err = New(r.t.Context(), state, r.config)
	r.must(err)
}

func (r *rig) restart() {
	r.must(r.state.Close())
	r.start()
}

// reload replaces the engine and keeps its state.
func (r *rig) reload(options ...func(*Config)) {
	for _, option := range options {
		option(&r.config)
	}
	var err error
	r.Engine, err = New(r.t.Context(), r.state, r.config)
	r.must(err)
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) now() time.Time        { return time.UnixMilli(r.nowMilli.Load()) }
func (r *rig) wait(by time.Duration) { r.nowMilli.Add(by.Milliseconds()) }

func (r *rig) sleep(d time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.slept = append(r.slept, d)
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

func (r *rig) logged() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

// serve is a site whose application prints the identity that it was given.
func (r *rig) serve(w http.ResponseWriter, request *http.Request, from netip.Addr) {
	req := &site.Request{Method: request.Method, URL: request.URL, URI: request.RequestURI, Address: from}
	node := r.Engine
	if len(r.nodes) > 0 {
		node = r.nodes[int(r.turn.Add(1))%len(r.nodes)]
	}
	if !node.Gate.Receive(w, request, req) || node.ServeOwn(w, request, req) {
		return
	}
	var decision gate.Decision
	for _, prefix := range slices.Sorted(maps.Keys(r.rules)) {
		if !strings.HasPrefix(request.URL.Path, prefix) {
			continue
		}
		if !node.Gate.Decide(w, request, req, r.rules[prefix], &decision, request.URL.Path).Passes() {
			return
		}
	}
	r.hits.Add(1)
	h := request.Header
	for name, values := range h {
		w.Header()["Got-"+name] = values
	}
	fmt.Fprintf(w, "application: user=%s; groups=%s; name=%s;", h.Get("Remote-User"), h.Get("Remote-Groups"), h.Get("Remote-Name"))
}

type transport func(*http.Request) (*http.Response, error)

func (t transport) RoundTrip(r *http.Request) (*http.Response, error) { return t(r) }

func (r *rig) transport(from string) http.RoundTripper {
	return transport(func(sent *http.Request) (*http.Response, error) {
		request := httptest.NewRequestWithContext(sent.Context(), sent.Method, sent.URL.RequestURI(), sent.Body)
		request.Host, request.Header, request.TLS = sent.URL.Host, sent.Header.Clone(), &tls.ConnectionState{}
		recorder := httptest.NewRecorder()
		r.serve(recorder, request, netip.MustParseAddr(from))
		response := recorder.Result()
		response.Request = sent
		return response, nil
	})
}

func (r *rig) browser() *visitor.Browser { return r.browserAt("192.0.2.1") }

func (r *rig) browserAt(address string) *visitor.Browser {
	return visitor.New(r.t, r.transport(address))
}

// try makes one attempt in a new browser.
func (r *rig) try(username, password string) *visitor.Page {
	return r.browser().Post(wiki+"/.gatehouse/login", "username", username, "password", password)
}

func (r *rig) loggedIn(username string) *visitor.Browser {
	r.t.Helper()
	b := r.browser()
	b.Open(wiki).LogIn(username, rightPassword).Expect(200, "user="+username+";")
	return b
}

// phone is an enrolled authenticator app.
type phone struct {
	rig      *rig
	key      string
	recovery []string
}

func (p phone) codeAt(offset time.Duration) string {
	code, err := totp.GenerateCode(p.key, p.rig.now().Add(offset))
	p.rig.must(err)
	return code
}

func (p phone) code() string { return p.codeAt(0) }

// wrongCode is none of the codes that are accepted now.
func (p phone) wrongCode() string {
	for n := 0; ; n++ {
		code := fmt.Sprintf("%06d", n)
		if !slices.Contains([]string{p.codeAt(-30 * time.Second), p.code(), p.codeAt(30 * time.Second)}, code) {
			return code
		}
	}
}

// enrol finishes an enrolment page, and waits until its code is in the past.
func (r *rig) enrol(page *visitor.Page) (phone, *visitor.Page) {
	r.t.Helper()
	p := phone{rig: r, key: page.TOTPKey()}
	page = page.Submit("code", p.code()).Expect(200, "recovery codes")
	p.recovery = page.Texts("li")
	page = page.Submit()
	r.wait(90 * time.Second)
	return p, page
}

func (r *rig) enrolled(username string) (phone, *visitor.Browser) {
	r.t.Helper()
	b := r.browser()
	p, page := r.enrol(b.Open(wiki).LogIn(username, rightPassword))
	page.Expect(200, "user="+username+";")
	return p, b
}

// sql opens the store behind the engine's back.
func (r *rig) sql() *sql.DB {
	driver, address := "sqlite", r.path+"?_pragma=busy_timeout(10000)"
	if store.IsPostgres(r.path) {
		driver, address = "pgx", r.path
	}
	db, err := sql.Open(driver, address)
	r.must(err)
	db.SetMaxIdleConns(0)
	r.t.Cleanup(func() { r.must(db.Close()) })
	return db
}

// storedBytes returns the store's files. PostgreSQL's are not ours to read, and
// get the same values.
func (r *rig) storedBytes() (stored string) {
	if store.IsPostgres(r.path) {
		r.t.Skip("reads the files of SQLite")
	}
	for _, suffix := range []string{"", "-wal"} {
		content, err := os.ReadFile(r.path + suffix)
		if suffix == "" {
			r.must(err)
		}
		stored += string(content)
	}
	return stored
}

func (r *rig) count(query string) (n int) {
	r.t.Helper()
	r.must(r.sql().QueryRowContext(r.t.Context(), "SELECT count(*) FROM "+query).Scan(&n))
	return n
}

// expectAudit checks the latest event, written as its kind, user, reason and detail.
func (r *rig) expectAudit(prefix string) {
	r.t.Helper()
	var event string
	r.must(r.sql().QueryRowContext(r.t.Context(),
		`SELECT concat_ws(' ', kind, username, nullif(reason, ''), detail) FROM audit ORDER BY id DESC LIMIT 1`).Scan(&event))
	if !strings.HasPrefix(event, prefix) {
		r.t.Errorf("the latest audit event is %q, want %q", event, prefix)
	}
}

// together runs n calls at once and counts those that return true.
func together(n int, call func(i int) bool) int {
	var calls sync.WaitGroup
	var successes atomic.Int32
	start := make(chan struct{})
	for i := range n {
		calls.Go(func() {
			<-start
			if call(i) {
				successes.Add(1)
			}
		})
	}
	close(start)
	calls.Wait()
	return int(successes.Load())
}
