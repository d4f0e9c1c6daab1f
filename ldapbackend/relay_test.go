package ldapbackend

import (
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// serve handles connections to a loopback port until the test ends.
func serve(t *testing.T, handle func(net.Conn)) (address string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer client.Close()
				handle(client)
			}()
		}
	}()
	return listener.Addr().String()
}

// An event is something that a client does.
type event string

const (
	dialled     event = "connection"
	serviceBind event = "service bind"
	userBind    event = "user bind"
	userSearch  event = "user search"
	groupSearch event = "group search"
	otherSearch event = "other request"
)

type fate int

const (
	pass fate = iota
	hang
	cut
)

// relay stands before a real slapd to count requests, and to fail as slapd
// cannot be made to: by hanging, or by dying in the middle of a request.
type relay struct {
	URL string

	mu     sync.Mutex
	counts map[event]int
	rule   func(connection int, e event) fate
	opened int
}

func newRelay(t *testing.T, d *testenv.OpenLDAP) *relay {
	r := &relay{counts: map[event]int{}}
	r.URL = "ldap://" + serve(t, func(client net.Conn) {
		r.mu.Lock()
		r.opened++
		r.counts[dialled]++
		connection := r.opened
		r.mu.Unlock()

		server, err := net.Dial("tcp", strings.TrimPrefix(d.PlainURL, "ldap://"))
		if err != nil {
			return
		}
		defer server.Close()
		go func() {
			_, _ = io.Copy(client, server)
			client.Close()
		}()
		for {
			request, err := ber.ReadPacket(client)
			if err != nil {
				return
			}
			switch r.decide(connection, classify(request.Children[1], d.BindDN)) {
			case cut:
				return
			case pass:
				_, _ = server.Write(request.Bytes())
			}
		}
	})
	return r
}

func classify(operation *ber.Packet, serviceDN string) event {
	text := string(operation.Bytes())
	switch {
	case operation.Tag == ldap.ApplicationBindRequest && strings.Contains(text, serviceDN):
		return serviceBind
	case operation.Tag == ldap.ApplicationBindRequest:
		return userBind
	case strings.Contains(text, "groupOfNames"):
		return groupSearch
	case strings.Contains(text, "entryUUID"):
		return userSearch
	}
	return otherSearch
}

func (r *relay) decide(connection int, e event) fate {
	r.mu.Lock()
	rule := r.rule
	r.counts[e]++
	r.mu.Unlock()
	if rule == nil {
		return pass
	}
	return rule(connection, e)
}

func (r *relay) follow(rule func(connection int, e event) fate) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rule = rule
}

func (r *relay) on(target event, f fate) {
	r.follow(func(_ int, e event) fate {
		if e == target {
			return f
		}
		return pass
	})
}

// forget treats the connections made so far as a firewall does that has lost
// track of them: the client learns of it only when it next writes.
func (r *relay) forget(f fate) {
	r.mu.Lock()
	last := r.opened
	r.mu.Unlock()
	r.follow(func(connection int, _ event) fate {
		if connection <= last {
			return f
		}
		return pass
	})
}

// tally returns the counts since the last tally.
func (r *relay) tally() map[event]int {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts := r.counts
	r.counts = map[event]int{}
	return counts
}

func through(relays ...*relay) func(*Config) {
	return func(c *Config) {
		c.URLs = nil
		for _, r := range relays {
			c.URLs = append(c.URLs, r.URL)
		}
	}
}
