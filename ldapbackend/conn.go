package ldapbackend

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"time"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"
)

const (
	maxReplyBytes = 32 << 20
	pageSize      = 500

	// maxStartTLSBytes bounds a reply that anyone on the network could send, and
	// that takes a hundred times its length in memory.
	maxStartTLSBytes = 4 << 10

	// startTLSRequest is message 1, an extended request (RFC 4511, section 4.14.1).
	startTLSRequest = "\x30\x1d\x02\x01\x01\x77\x18\x80\x16" + "1.3.6.1.4.1.1466.20037"
)

// A searcher returns every entry that a request matches, or an error and none.
type searcher interface {
	search(ctx context.Context, request ldap.SearchRequest) ([]*ldap.Entry, error)
}

// conn is a connection that one goroutine uses at a time.
type conn struct {
	client  *ldap.Conn
	socket  *cappedConn
	timeout time.Duration

	// fault is why the connection must not be used again.
	fault     error
	idleSince time.Time
}

// cappedConn is the socket under a conn. It limits the length of a reply, which go-ldap
// does not.
type cappedConn struct {
	net.Conn
	received atomic.Int64
}

func (w *cappedConn) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	total := w.received.Add(int64(n))
	if total > maxReplyBytes {
		return 0, fmt.Errorf("the reply is longer than %d MiB", maxReplyBytes>>20)
	}
	return n, err
}

func dial(ctx context.Context, address endpoint, timeout time.Duration) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", address.hostPort())
	if err != nil {
		return nil, err
	}
	w := &cappedConn{Conn: socket}
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	stream, err := secure(ctx, w, address)
	inTime := stop()
	if !inTime {
		err = fmt.Errorf("setting up TLS: %w", ctx.Err())
	}
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	client := ldap.NewConn(stream, address.tls != nil)
	client.Start()
	return &conn{client: client, socket: w, timeout: timeout}, nil
}

// secure does StartTLS itself, because go-ldap's flattens certificate errors
// into text and leaves a refused connection open in the clear.
func secure(ctx context.Context, socket net.Conn, address endpoint) (net.Conn, error) {
	if address.tls == nil {
		return socket, nil
	}
	if address.startTLS {
		if _, err := socket.Write([]byte(startTLSRequest)); err != nil {
			return nil, err
		}
		reply, err := ber.ReadPacket(io.LimitReader(socket, maxStartTLSBytes))
		if err != nil {
			return nil, fmt.Errorf("asking for StartTLS: %w", err)
		}
		if err := ldap.GetLDAPError(reply); err != nil {
			return nil, fmt.Errorf("the server refused StartTLS (%w); give it a certificate, or use ldaps://", err)
		}
	}
	stream := tls.Client(socket, address.tls)
	if err := stream.HandshakeContext(ctx); err != nil {
		return nil, fmt.Errorf("setting up TLS: %w", err)
	}
	return stream, nil
}

// do runs one request. It enforces the context and the time-out by closing the socket,
// because go-ldap takes no context and its own time-out leaves the request running.
func (c *conn) do(ctx context.Context, request func(*ldap.Conn) error) error {
	limited, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	c.socket.received.Store(0)
	stop := context.AfterFunc(limited, func() { _ = c.socket.Close() })
	err := request(c.client)
	inTime := stop()
	switch {
	case !inTime:
		c.fault = ctx.Err()
		if c.fault == nil {
			c.fault = fmt.Errorf("no reply within %s: %w", c.timeout, os.ErrDeadlineExceeded)
		}
		if _, answered := resultOf(err); !answered {
			return c.fault
		}
	case isServerFault(err):
		c.fault = err
	}
	return err
}

func (c *conn) search(ctx context.Context, request ldap.SearchRequest) ([]*ldap.Entry, error) {
	var result *ldap.SearchResult
	err := c.do(ctx, func(client *ldap.Conn) (err error) {
		result, err = client.Search(&request)
		// Paging costs both sides more, and few searches need it.
		if code, _ := resultOf(err); request.SizeLimit == 0 && (code == ldap.LDAPResultSizeLimitExceeded || code == ldap.LDAPResultAdminLimitExceeded) {
			result, err = client.SearchWithPaging(&request, pageSize)
		}
		return err
	})
	// Only a caller who set a limit expects part of a list.
	if err != nil && (request.SizeLimit == 0 || result == nil) {
		return nil, err
	}
	return result.Entries, err
}

// probe checks that the server answers. A refusal counts as an answer.
func (c *conn) probe(ctx context.Context) error {
	_, err := c.search(ctx, entryRequest("", anyEntry, noAttributes))
	if code, _ := resultOf(err); code == ldap.LDAPResultOperationsError && errors.Is(c.fault, err) {
		c.fault = nil // it wants a bind first
	}
	return c.fault
}

func (c *conn) close() {
	// The socket goes first: closing TLS writes to it, which can block.
	_ = c.socket.Close()
	_ = c.client.Close()
}

// resultOf returns the server's result code, if err is nil or a reply.
func resultOf(err error) (code uint16, answered bool) {
	if err == nil {
		return ldap.LDAPResultSuccess, true
	}
	reply, ok := errors.AsType[*ldap.Error](err)
	if !ok || reply.ResultCode >= ldap.ErrorNetwork && reply.ResultCode <= ldap.ErrorMalformedPacket {
		return 0, false
	}
	return reply.ResultCode, true
}

// isServerFault reports whether another connection or server might do better.
func isServerFault(err error) bool {
	code, answered := resultOf(err)
	switch code {
	case ldap.LDAPResultOperationsError, // Active Directory's "not bound"
		ldap.LDAPResultBusy, ldap.LDAPResultUnavailable, ldap.LDAPResultOther:
		return true
	}
	return !answered
}

const anyEntry = "(objectClass=*)"

// noAttributes asks for DNs alone (RFC 4511, section 4.5.1.8).
var noAttributes = []string{"1.1"}

func equals(attribute, value string) string {
	return "(" + attribute + "=" + ldap.EscapeFilter(value) + ")"
}

func anyOf(filters ...string) string { return "(|" + strings.Join(filters, "") + ")" }
func allOf(filters ...string) string { return "(&" + strings.Join(filters, "") + ")" }

func entryRequest(name, filter string, attributes []string) ldap.SearchRequest {
	return ldap.SearchRequest{BaseDN: name, Scope: ldap.ScopeBaseObject, Filter: filter, Attributes: attributes}
}

// subtreeRequest follows no alias, since one could lead out of the base.
func subtreeRequest(base, filter string, attributes []string) ldap.SearchRequest {
	return ldap.SearchRequest{BaseDN: base, Scope: ldap.ScopeWholeSubtree, Filter: filter, Attributes: attributes}
}

// readEntry returns nil for an entry that is absent, hidden or no match.
func readEntry(ctx context.Context, s searcher, name, filter string, attributes []string) (*ldap.Entry, error) {
	entries, err := s.search(ctx, entryRequest(name, filter, attributes))
	switch code, _ := resultOf(err); {
	case code == ldap.LDAPResultNoSuchObject, code == ldap.LDAPResultReferral:
		return nil, nil
	case err != nil:
		return nil, searchError(err, name, "base_dn")
	case len(entries) == 0:
		return nil, nil
	}
	return entries[0], nil
}
