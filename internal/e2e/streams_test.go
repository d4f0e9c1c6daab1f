package e2e

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func cookiesOf(browser *visitor.Browser, address string) http.Header {
	r := &http.Request{Header: http.Header{}}
	for _, cookie := range browser.Cookies(address) {
		r.AddCookie(cookie)
	}
	return r.Header
}

// openEvents returns an event stream whose first event has been read.
func (s *server) openEvents(address string, header http.Header) io.Reader {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	s.t.Cleanup(cancel)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	must(s.t, err)
	request.Header = header
	response, err := s.transport().RoundTrip(request) //nolint:bodyclose // It ends with the context.
	must(s.t, err)
	stream := bufio.NewReader(response.Body)
	if line, _ := stream.ReadString('\n'); !strings.HasPrefix(line, "data: ") || response.ProtoMajor != 2 {
		s.t.Fatalf("%s answered %s %s: %s", address, response.Proto, response.Status, line)
	}
	return stream
}

func (s *server) openSocket(address string, header http.Header) *websocket.Conn {
	s.t.Helper()
	config, err := websocket.NewConfig("ws"+strings.TrimPrefix(address, "http"), address)
	must(s.t, err)
	config.Header = header
	conn, err := dialLoopback(s.t.Context(), "tcp", config.Location.Host)
	must(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() }) // the server may have closed it
	must(s.t, conn.SetDeadline(time.Now().Add(patience)))
	socket, err := websocket.NewClient(config, conn)
	must(s.t, err)
	s.echoes(socket)
	return socket
}

func (s *server) echoes(socket *websocket.Conn) {
	s.t.Helper()
	var echo string
	if err := errors.Join(websocket.Message.Send(socket, "ping"), websocket.Message.Receive(socket, &echo)); echo != "ping" {
		s.t.Fatalf("the socket answered %q, %v", echo, err)
	}
}

func TestStreamsCloseWhenTheirCallerLosesTheRightToThem(t *testing.T) {
	t.Parallel()
	const rules = `protect { | basic | public /open/* | } | protect /recent/* { | max_age 4s | } | ` +
		`reverse_proxy /unbuffered/* $APP { | flush_interval -1 | } | reverse_proxy $APP`
	// With Caddy's default grace period, a reload lets requests run for ever.
	config := strings.Replace(caddyfile("backend local",
		lines(`https://news.localhost:$PORT { | `+rules+` | } | http://chat.localhost:$PORT2 { | `+rules+` | }`), "servers {\nprotocols h1 h2\n}"),
		"grace_period 1s", "", 1)
	s := start(t, config)
	s.awaitCertificates("news.localhost")
	news, chat := s.fill("https://news.localhost:$PORT"), s.fill("http://chat.localhost:$PORT2")
	for _, name := range []string{"stays", "leaves", "disabled", "script"} {
		s.addUser(name)
	}
	staying := s.openSocket(chat+"/", cookiesOf(s.logIn(chat, "stays"), chat))

	chatter, reader, owner := s.logIn(chat, "leaves"), s.logIn(news, "leaves"), s.logIn(chat, "script")
	streams := map[string]io.Reader{
		"a socket after a logout":             s.openSocket(chat+"/", cookiesOf(chatter, chat)),
		"a public socket that knows its user": s.openSocket(chat+"/open/", cookiesOf(chatter, chat)),
		"events after a logout":               s.openEvents(news+"/events", cookiesOf(reader, news)),
		"unbuffered events":                   s.openEvents(news+"/unbuffered/events", cookiesOf(reader, news)),
		"events by Basic":                     s.openEvents(news+"/events", http.Header{"Authorization": {basicAuth("disabled", password)}}),
		"a socket with a revoked token":       s.openSocket(chat+"/", http.Header{"Authorization": {"Bearer " + s.newAccessToken(owner, chat, chat)}}),
		"a socket past max_age":               s.openSocket(chat+"/recent/", cookiesOf(s.logIn(chat+"/recent/", "stays"), chat)),
	}
	chatter.Post(chat + "/.gatehouse/logout")
	reader.Post(news + "/.gatehouse/logout")
	s.users("", "disable", "disabled").expect(0)
	s.revokeAccessToken(owner, chat)
	for name, stream := range streams {
		expectEnd(t, name, stream)
	}
	s.echoes(staying)

	events := s.openEvents(news+"/events", http.Header{"Authorization": {basicAuth("stays", password)}, "Accept": {"text/event-stream"}})
	must(t, s.reload(strings.ReplaceAll(config, "basic", "deny user stays")))
	expectEnd(t, "events under a rule that was replaced", events)
	expectEnd(t, "a socket under a rule that was replaced", staying)
}

func expectEnd(t *testing.T, what string, stream io.Reader) {
	t.Helper()
	if _, err := io.Copy(io.Discard, stream); errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("%s stayed open", what)
	}
}
