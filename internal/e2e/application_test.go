package e2e

import (
	"context"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/websocket"
)

// application is the upstream. It records each request, answers with a page that
// names the user and the URI, echoes on a WebSocket, and never ends an event stream. It
// also has a service worker that passes every request on, and a path with no content.
type application struct {
	address string

	mu       sync.Mutex
	requests []*http.Request
}

func newApplication(t *testing.T) *application {
	app := new(application)
	listener := httptest.NewServer(app)
	t.Cleanup(listener.Close)
	app.address = listener.Listener.Addr().String()
	return app
}

// seenAs is the text of the application's page for a user, or for nobody.
func seenAs(user string) string { return "user=[" + user + "]" }

func (a *application) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	a.requests = append(a.requests, r.Clone(context.Background()))
	a.mu.Unlock()
	if r.Header.Get("Upgrade") != "" {
		websocket.Handler(func(socket *websocket.Conn) { _, _ = io.Copy(socket, socket) }).ServeHTTP(w, r)
		return
	}
	if strings.HasSuffix(r.URL.Path, "/events") {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprintf(w, "data: %s\n\n", seenAs(r.Header.Get("Remote-User")))
		_ = http.NewResponseController(w).Flush() // the test misses the event if this fails
		<-r.Context().Done()
		return
	}
	if r.URL.Path == "/no-content" {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	if r.URL.Path == "/worker.js" {
		w.Header().Set("Content-Type", "text/javascript")
		fmt.Fprint(w, `onfetch = (e) => e.respondWith(fetch(e.request, {signal: AbortSignal.timeout(90000)}))`)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	fmt.Fprintf(w, `<!doctype html><link rel="icon" href="data:,"><h1>Application</h1><p>%s uri=[%s]</p>`,
		html.EscapeString(seenAs(r.Header.Get("Remote-User"))), html.EscapeString(r.RequestURI))
}

// take returns the requests that have arrived since it was last called.
func (a *application) take() []*http.Request {
	a.mu.Lock()
	defer a.mu.Unlock()
	taken := a.requests
	a.requests = nil
	return taken
}

// reaches returns the one request that act brings to the application.
func (s *server) reaches(act func()) *http.Request {
	s.t.Helper()
	s.app.take()
	act()
	requests := s.app.take()
	if len(requests) != 1 {
		s.t.Fatalf("%d requests reached the application, want one", len(requests))
	}
	return requests[0]
}

// keepsOut fails the test if act brings any request to the application.
func (s *server) keepsOut(act func()) {
	s.t.Helper()
	s.app.take()
	act()
	for _, r := range s.app.take() {
		s.t.Errorf("%s %s%s reached the application", r.Method, r.Host, r.RequestURI)
	}
}
