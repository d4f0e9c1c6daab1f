package bench

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// work is one kind of request. Any answer that is not the right one ends the benchmark.
type work struct {
	name   string
	server *server

	// do makes the nth request and checks the answer.
	do func(c *conn, n int) error

	connections int // default: 32
	sent        atomic.Int64
}

// conn is one kept-alive connection. Go's own client would take more of the
// processor than the server does.
type conn struct {
	net.Conn
	index  int
	port   int
	reader *bufio.Reader
	out    []byte

	header http.Header
	body   bytes.Buffer
}

func (s *server) dial() *conn {
	socket, err := net.Dial("tcp", fmt.Sprintf("127.0.0.1:%d", s.port))
	must(s.b, err)
	return &conn{Conn: socket, port: s.publicPort, reader: bufio.NewReader(socket)}
}

// send sends a header line to a site, with no body, and expects a status.
func (c *conn) send(method, site, path, header string, status int) error {
	c.out = fmt.Appendf(c.out[:0], "%s %s HTTP/1.1\r\nHost: %s.localhost:%d\r\n%s\r\n\r\n", method, path, site, c.port, header)
	return c.exchange(status)
}

// get sends a header line to a site and expects exactly that body.
func (c *conn) get(site, header, want string) error {
	if err := c.send(http.MethodGet, site, "/", header, http.StatusOK); err != nil || string(c.body.Bytes()) == want { //nolint:staticcheck // String would allocate.
		return err
	}
	return fmt.Errorf("got %q, want %q", &c.body, want)
}

// post sends a form, given as names and values, and expects a status and a text.
func (c *conn) post(site, path string, status int, want string, fields ...string) error {
	var pairs []string
	for pair := range slices.Chunk(fields, 2) {
		pairs = append(pairs, pair[0]+"="+url.QueryEscape(pair[1]))
	}
	form := strings.Join(pairs, "&")
	c.out = fmt.Appendf(c.out[:0], "POST %s HTTP/1.1\r\nHost: %s.localhost:%d\r\n"+
		"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: %d\r\n\r\n%s", path, site, c.port, len(form), form)
	if err := c.exchange(status); err != nil || bytes.Contains(c.body.Bytes(), []byte(want)) {
		return err
	}
	return fmt.Errorf("got %q, want %q in it", &c.body, want)
}

func (c *conn) exchange(status int) error {
	if _, err := c.Write(c.out); err != nil {
		return err
	}
	response, err := http.ReadResponse(c.reader, nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	c.header = response.Header
	c.body.Reset()
	if _, err := c.body.ReadFrom(response.Body); err != nil || response.StatusCode == status {
		return err
	}
	return fmt.Errorf("got status %d, want %d: %.300s", response.StatusCode, status, &c.body)
}

// sample is one measurement.
type sample struct {
	rate     float64
	p99, cpu time.Duration // cpu is the server's, for each request
}

// run sends requests for a time, or until there have been so many in all.
func (w *work) run(length time.Duration, total int) sample {
	conns := make([]*conn, max(w.connections, 32))
	for i := range conns {
		conns[i] = w.server.dial()
		conns[i].index = i
		defer conns[i].Close()
		must(w.server.b, conns[i].SetDeadline(time.Now().Add(length+time.Minute)))
	}
	waits := make([][]time.Duration, len(conns))
	group, ctx := errgroup.WithContext(context.Background())
	cpu, began := w.server.cpu(), time.Now()
	for i, c := range conns {
		group.Go(func() error {
			for last := began; last.Sub(began) < length && ctx.Err() == nil; {
				n := int(w.sent.Add(1)) - 1
				if total > 0 && n >= total {
					w.sent.Add(-1)
					break
				}
				if err := w.do(c, n); err != nil {
					return fmt.Errorf("%s: %w", w.name, err)
				}
				now := time.Now()
				waits[i], last = append(waits[i], now.Sub(last)), now
			}
			return nil
		})
	}
	must(w.server.b, group.Wait())
	took, cpu := time.Since(began), w.server.cpu()-cpu
	all := slices.Concat(waits...)
	slices.Sort(all)
	return sample{float64(len(all)) / took.Seconds(), all[len(all)*99/100], cpu / time.Duration(len(all))}
}

// until sends requests until there have been so many in all.
func (w *work) until(total int) {
	if w.run(10*time.Minute, total); int(w.sent.Load()) != total {
		w.server.b.Fatalf("%s: only %d of %d requests in the time allowed", w.name, w.sent.Load(), total)
	}
}
