package provider

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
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
	client := httpclient.New(httpclient.Options{
		TrustedURLs: true, RootCAs: authorities, Timeout: requestTimeout, MaxHeaderBytes: 10 << 20,
		IdleConnections: 2, IdleTimeout: 90 * time.Second, Gzip: true, HTTP2: true,
		LocalhostSubdomains: true, // plain HTTP is allowed to these names
	})
	client.Transport = &limitedTransport{next: client.Transport.(*http.Transport), now: now}
	return client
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

// limitedTransport refuses plain HTTP and limits the size of responses. It caches the last
// anonymous GET for keysLife.
type limitedTransport struct {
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

func (c *limitedTransport) CloseIdleConnections() { c.next.CloseIdleConnections() }

func (c *limitedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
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

func (c *limitedTransport) fetch(r *http.Request) reply {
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
