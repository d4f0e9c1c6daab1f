// Package fetch makes the issuer's outgoing requests, within limits on size,
// time and redirects. Start at [New].
package fetch

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	maxBytes     = 256 << 10
	maxRedirects = 3
	maxAtOnce    = 64
	timeout      = 5 * time.Second
)

// ErrPrivate means that a guarded client was led to an address that is not public.
var ErrPrivate = errors.New("the address is not public, and no allowed network holds it")

// Client makes requests.
type Client struct {
	http                *http.Client
	slots, visitorSlots chan struct{}
}

// New returns a client for URLs that the operator chose. Nil roots are the system's.
func New(roots *x509.CertPool) *Client {
	return newClient(roots, &net.Dialer{}, http.ProxyFromEnvironment)
}

// NewGuarded returns a client for URLs that a stranger chose. It checks each
// address as it dials, so neither DNS nor a redirect can lead it inward. For
// the same reason it uses no proxy.
func NewGuarded(roots *x509.CertPool, allowed []netip.Prefix) *Client {
	return newClient(roots, &net.Dialer{Control: func(_, address string, _ syscall.RawConn) error {
		if target, err := netip.ParseAddrPort(address); err != nil || !permitted(target.Addr(), allowed) {
			return ErrPrivate
		}
		return nil
	}}, nil)
}

func newClient(roots *x509.CertPool, dialer *net.Dialer, proxy func(*http.Request) (*url.URL, error)) *Client {
	return &Client{slots: make(chan struct{}, maxAtOnce), visitorSlots: make(chan struct{}, maxAtOnce), http: &http.Client{
		Timeout: timeout, CheckRedirect: checkRedirect,
		Transport: &http.Transport{
			Proxy: proxy, DialContext: dialer.DialContext, MaxResponseHeaderBytes: 32 << 10,
			TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
			// Requests are rare, and an idle connection would outlive its configuration.
			DisableKeepAlives: true,
		},
	}}
}

func checkRedirect(next *http.Request, via []*http.Request) error {
	switch {
	case via[0].Method != http.MethodGet:
		return http.ErrUseLastResponse
	case len(via) > maxRedirects:
		return fmt.Errorf("more than %d redirects", maxRedirects)
	case via[len(via)-1].URL.Scheme == "https" && next.URL.Scheme != "https":
		return errors.New("a redirect leaves https")
	}
	return nil
}

// special are the ranges in IANA's special-purpose registries that [netip] takes
// for public, among them those that carry an IPv4 address inside an IPv6 one.
var special = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("192.0.2.0/24"),
	netip.MustParsePrefix("192.88.99.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"),
	netip.MustParsePrefix("198.51.100.0/24"),
	netip.MustParsePrefix("203.0.113.0/24"),
	netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("2001::/23"),
	netip.MustParsePrefix("2001:db8::/32"),
	netip.MustParsePrefix("2002::/16"),
	netip.MustParsePrefix("3fff::/20"),
}

var globalIPv6 = netip.MustParsePrefix("2000::/3")

func permitted(address netip.Addr, allowed []netip.Prefix) bool {
	address = address.Unmap().WithZone("")
	holds := func(network netip.Prefix) bool { return network.Contains(address) }
	if slices.ContainsFunc(allowed, holds) {
		return true
	}
	return address.IsGlobalUnicast() && !address.IsPrivate() && !slices.ContainsFunc(special, holds) &&
		(address.Is4() || holds(globalIPv6))
}

// Get returns a document.
func (c *Client) Get(ctx context.Context, address string) ([]byte, error) {
	return c.get(ctx, address, c.slots)
}

// GetForVisitor is for a document that anyone can cause to be fetched, any number
// of times. A flood of those holds up no other request.
func (c *Client) GetForVisitor(ctx context.Context, address string) ([]byte, error) {
	return c.get(ctx, address, c.visitorSlots)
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
