package testenv

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Relay is the network between a client and a real server. It can be slow, go
// silent, or fail.
type Relay struct {
	Address string

	delay           atomic.Int64
	silent, failing atomic.Bool
	accepted, bytes atomic.Int64

	mu   sync.Mutex
	open map[net.Conn]bool
}

// StartRelay leads to a loopback address for as long as the test lasts.
func StartRelay(t testing.TB, target string) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, "listening", err)
	r := &Relay{Address: listener.Addr().String(), open: map[net.Conn]bool{}}
	t.Cleanup(func() {
		listener.Close()
		r.Fail()
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.serve(client, target)
		}
	}()
	return r
}

func (r *Relay) serve(client net.Conn, target string) {
	r.accepted.Add(1)
	r.mu.Lock()
	r.open[client] = true
	r.mu.Unlock()
	defer func() {
		client.Close()
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.open, client)
	}()
	if r.failing.Load() {
		return
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go r.pass(client, server, new(atomic.Int64))
	r.pass(server, client, &r.delay)
}

func (r *Relay) pass(to, from net.Conn, delay *atomic.Int64) {
	defer to.Close()
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if r.silent.Load() {
			continue
		}
		time.Sleep(time.Duration(delay.Load()))
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
		r.bytes.Add(int64(n))
	}
}

// Delay holds back each of a client's messages.
func (r *Relay) Delay(by time.Duration) { r.delay.Store(int64(by)) }

// Silence keeps accepting connections, and passes nothing on.
func (r *Relay) Silence() { r.silent.Store(true) }

// Fail ends every connection, now and until [Relay.Mend].
func (r *Relay) Fail() {
	r.failing.Store(true)
	r.mu.Lock()
	defer r.mu.Unlock()
	for conn := range r.open {
		conn.Close()
	}
}

// Mend lets new connections work again. The old ones, which may have lost bytes, end.
func (r *Relay) Mend() {
	r.Fail()
	r.silent.Store(false)
	r.failing.Store(false)
}

// Connections returns how many there have been.
func (r *Relay) Connections() int64 { return r.accepted.Load() }

// Open returns how many connections there are now.
func (r *Relay) Open() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.open)
}

// Bytes returns how many have been passed on.
func (r *Relay) Bytes() int64 { return r.bytes.Load() }
