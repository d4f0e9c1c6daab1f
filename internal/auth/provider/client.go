package provider

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const (
	maxResponseBytes = 1 << 20
	requestTimeout   = 10 * time.Second

	// keysLife bounds how often tokens with made-up key ids can make us fetch the keys.
	keysLife = 5 * time.Second
)

// NewClient returns a client for one provider. The authorities may be nil.
func NewClient(authorities *x509.CertPool, now func() time.Time) *http.Client {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = &tls.Config{RootCAs: authorities, MinVersion: tls.VersionTLS12}
	// Plain HTTP is allowed to these names, so neither DNS nor a proxy may say where they are.
	dial := transport.DialContext
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		if host, port, _ := net.SplitHostPort(address); isUnderLocalhost(host) {
			address = net.JoinHostPort("localhost", port)
		}
		return dial(ctx, network, address)
	}
	transport.Proxy = func(r *http.Request) (*url.URL, error) {
		if isUnderLocalhost(r.URL.Hostname()) {
			return nil, nil
		}
		return http.ProxyFromEnvironment(r)
	}
	return &http.Client{
		Transport: &careful{next: transport, now: now}, Timeout: requestTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

func isUnderLocalhost(host string) bool {
	return strings.HasSuffix(strings.TrimSuffix("."+strings.ToLower(host), "."), ".localhost")
}

// CheckIssuer returns what is wrong with an issuer's URL.
func CheckIssuer(issuer string) error {
	u, err := url.Parse(issuer)
	if err != nil || u.RawQuery != "" || u.Fragment != "" || u.User != nil || u.String() != issuer || checkTransport(u) != nil {
		return fmt.Errorf("%q is not an issuer; write its https URL exactly as the provider's discovery document has it", issuer)
	}
	return nil
}

func checkTransport(u *url.URL) error {
	if origin, err := site.NewOrigin(u.Scheme, u.Host); err != nil || u.Scheme != "https" && (u.Scheme != "http" || !origin.Loopback()) {
		return fmt.Errorf("%s://%s is neither https nor on this machine", u.Scheme, u.Host)
	}
	return nil
}

// careful sends nothing in clear, reads only so much, and repeats the outcome of its
// last public request for a moment rather than make it again.
type careful struct {
	next *http.Transport
	now  func() time.Time

	mu      sync.Mutex
	url     string
	last    reply
	fetched time.Time
}

type reply struct {
	head http.Response
	body []byte
	err  error
}

func (c *careful) CloseIdleConnections() { c.next.CloseIdleConnections() }

func (c *careful) RoundTrip(r *http.Request) (*http.Response, error) {
	if err := checkTransport(r.URL); err != nil {
		return nil, err
	}
	if r.Method != http.MethodGet || r.Header.Get("Authorization") != "" {
		return c.fetch(r).response()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.url != r.URL.String() || c.now().Sub(c.fetched) >= keysLife {
		c.last = c.fetch(r)
		c.url, c.fetched = r.URL.String(), c.now()
	}
	return c.last.response()
}

func (c *careful) fetch(r *http.Request) reply {
	response, err := c.next.RoundTrip(r)
	if err != nil {
		return reply{err: err}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, maxResponseBytes))
	return reply{*response, body, err}
}

func (r reply) response() (*http.Response, error) {
	if r.err != nil {
		return nil, r.err
	}
	r.head.Body = io.NopCloser(bytes.NewReader(r.body))
	return &r.head, nil
}
