package provider

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/site"
)

const (
	maxResponseBytes = 1 << 20
	requestTimeout   = 10 * time.Second

	// keysLife bounds how often tokens with made-up key ids can make us fetch the keys.
	keysLife = 5 * time.Second
)

// NewClient returns a client for one provider. The authorities may be nil.
func NewClient(authorities *x509.CertPool) *http.Client {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = &tls.Config{RootCAs: authorities, MinVersion: tls.VersionTLS12}
	return &http.Client{
		Transport: &careful{next: transport}, Timeout: requestTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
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

// careful sends nothing in clear, reads only so much, and repeats its last public
// document for a moment rather than fetch it again.
type careful struct {
	next *http.Transport

	mu      sync.Mutex
	url     string
	body    []byte
	fetched time.Time
}

func (c *careful) CloseIdleConnections() { c.next.CloseIdleConnections() }

func (c *careful) RoundTrip(r *http.Request) (*http.Response, error) {
	if err := checkTransport(r.URL); err != nil {
		return nil, err
	}
	public := r.Method == http.MethodGet && r.Header.Get("Authorization") == ""
	if public {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.url == r.URL.String() && time.Since(c.fetched) < keysLife {
			return &http.Response{StatusCode: http.StatusOK, Header: http.Header{}, Body: io.NopCloser(bytes.NewReader(c.body)), Request: r}, nil
		}
	}
	response, err := c.next.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, maxResponseBytes))
	if err != nil {
		return nil, err
	}
	if public && response.StatusCode == http.StatusOK {
		c.url, c.body, c.fetched = r.URL.String(), body, time.Now()
	}
	response.Body = io.NopCloser(bytes.NewReader(body))
	return response, nil
}
