// Package fetch makes the issuer's outgoing requests, within limits on size,
// time and redirects. Start at [New].
package fetch

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
)

const (
	maxBytes     = 256 << 10
	maxRedirects = 3
	maxAtOnce    = 64
	timeout      = 5 * time.Second
)

// Client makes requests.
type Client struct {
	http                  *http.Client
	slots, anonymousSlots chan struct{}
}

// New returns a client for URLs that the operator chose. Nil roots are the system's.
func New(roots *x509.CertPool) *Client {
	return newClient(httpclient.Options{RootCAs: roots, TrustedURLs: true})
}

// NewPublic returns a client for URLs that a stranger chose. It reaches only public
// addresses and the allowed networks.
func NewPublic(roots *x509.CertPool, allowed []netip.Prefix) *Client {
	return newClient(httpclient.Options{RootCAs: roots, AllowedNetworks: allowed})
}

// newClient keeps no idle connection: requests are rare, and one would outlive its configuration.
func newClient(options httpclient.Options) *Client {
	options.Timeout, options.MaxRedirects, options.MaxHeaderBytes, options.Gzip = timeout, maxRedirects, 32<<10, true
	return &Client{http: httpclient.New(options), slots: make(chan struct{}, maxAtOnce), anonymousSlots: make(chan struct{}, maxAtOnce)}
}

// Get returns a document.
func (c *Client) Get(ctx context.Context, address string) ([]byte, error) {
	return c.get(ctx, address, c.slots)
}

// GetAnonymous is for a document that anyone can cause to be fetched, any number of times.
// These fetches have their own limit, so a flood of them holds up no other request.
func (c *Client) GetAnonymous(ctx context.Context, address string) ([]byte, error) {
	return c.get(ctx, address, c.anonymousSlots)
}

func (c *Client) get(ctx context.Context, address string, slots chan struct{}) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	return c.do(request, slots)
}

// Post sends a form.
func (c *Client) Post(ctx context.Context, address string, form url.Values) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, strings.NewReader(form.Encode()))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	_, err = c.do(request, c.slots)
	return err
}

func (c *Client) do(request *http.Request, slots chan struct{}) ([]byte, error) {
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
	default:
		return nil, fmt.Errorf("%d requests to clients are under way already", maxAtOnce)
	}
	response, err := c.http.Do(request)
	if err != nil {
		if failure, ok := errors.AsType[*url.Error](err); ok {
			err = failure.Err // without the URL, whose query may hold a secret
		}
		return nil, fmt.Errorf("%s: %w", request.URL.Host, err)
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return nil, fmt.Errorf("%s answered with status %d", request.URL.Host, response.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBytes+1))
	if len(body) > maxBytes {
		return nil, fmt.Errorf("%s answered with more than %d bytes", request.URL.Host, maxBytes)
	}
	return body, err
}
