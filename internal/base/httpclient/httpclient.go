// Package httpclient builds every HTTP client that Gatehouse uses to call another
// server. Start at [New].
package httpclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpproxy"
)

const (
	defaultTimeout     = 10 * time.Second
	defaultHeaderBytes = 64 << 10
	defaultIdleTimeout = time.Minute
)

// Options say what a client may do. The zero value is safe for a URL that a stranger
// chose: it reaches only public addresses, uses no proxy, follows no redirect, keeps no
// connection open, and needs TLS 1.2 and a certificate that the system trusts.
//
// The caller limits how much of a response body it reads.
type Options struct {
	// TrustedURLs says that the operator chose the URLs. The client then reaches any
	// address, and uses the proxy that the environment names. Otherwise it uses none,
	// because a proxy would hide the address that has to be checked.
	TrustedURLs bool
	// AllowedNetworks may be reached without TrustedURLs, although they are not public.
	AllowedNetworks []netip.Prefix
	// LocalhostSubdomains sends a request for a name under .localhost to localhost, as
	// browsers do, so that neither DNS nor a proxy can send it elsewhere.
	LocalhostSubdomains bool

	// RootCAs replaces the system's authorities.
	RootCAs *x509.CertPool
	// Certificates are shown to a server that asks for one.
	Certificates []tls.Certificate

	// MaxRedirects is how many redirects a GET follows, never from https to http. Other
	// methods follow none, since that would take their body to another server.
	MaxRedirects int
	// Timeout limits a request, from dialling to the end of the body. Default: 10s.
	Timeout time.Duration
	// MaxHeaderBytes limits the headers of a response. Default: 64 KiB.
	MaxHeaderBytes int64
	// MaxConnections limits the connections to one host. Default: no limit.
	MaxConnections int

	// IdleConnections is how many connections to one host are kept for reuse. net/http
	// sends a GET again if it fails on a reused connection.
	IdleConnections int
	// IdleTimeout is how long they are kept. Default: 1m.
	IdleTimeout time.Duration

	// Gzip asks for compressed responses, and decompresses them.
	Gzip bool
	// HTTP2 uses HTTP/2 with a server that offers it.
	HTTP2 bool
}

// New returns a client. It dials nothing.
func New(o Options) *http.Client {
	return &http.Client{Transport: NewTransport(o), Timeout: o.timeout(), CheckRedirect: o.checkRedirect}
}

// NewTransport is for a caller that bounds each request with a context, and whose errors
// must not quote the URL as a client's do. A transport follows no redirect, and its
// Timeout limits only dialling and the TLS handshake.
func NewTransport(o Options) *http.Transport {
	return &http.Transport{
		Proxy:                  o.proxy(),
		DialContext:            o.dial,
		TLSClientConfig:        &tls.Config{RootCAs: o.RootCAs, Certificates: o.Certificates, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:    o.timeout(),
		MaxResponseHeaderBytes: cmp.Or(o.MaxHeaderBytes, defaultHeaderBytes),
		MaxConnsPerHost:        o.MaxConnections,
		DisableKeepAlives:      o.IdleConnections == 0,
		MaxIdleConnsPerHost:    o.IdleConnections,
		IdleConnTimeout:        cmp.Or(o.IdleTimeout, defaultIdleTimeout),
		DisableCompression:     !o.Gzip,
		ForceAttemptHTTP2:      o.HTTP2,
	}
}

func (o Options) timeout() time.Duration { return cmp.Or(o.Timeout, defaultTimeout) }

func (o Options) proxy() func(*http.Request) (*url.URL, error) {
	if !o.TrustedURLs {
		return nil
	}
	fromEnvironment := httpproxy.FromEnvironment().ProxyFunc()
	return func(r *http.Request) (*url.URL, error) {
		if o.goesToLocalhost(r.URL.Hostname()) {
			return nil, nil
		}
		return fromEnvironment(r.URL)
	}
}

func (o Options) dial(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: o.timeout()}
	if !o.TrustedURLs {
		dialer.Control = o.checkAddress
	}
	if host, port, _ := net.SplitHostPort(address); o.goesToLocalhost(host) {
		address = net.JoinHostPort("localhost", port)
	}
	return dialer.DialContext(ctx, network, address)
}

func (o Options) goesToLocalhost(host string) bool {
	return o.LocalhostSubdomains && strings.HasSuffix(strings.TrimSuffix("."+strings.ToLower(host), "."), ".localhost")
}

func (o Options) checkRedirect(next *http.Request, via []*http.Request) error {
	switch {
	case o.MaxRedirects == 0 || via[0].Method != http.MethodGet:
		return http.ErrUseLastResponse
	case len(via) > o.MaxRedirects:
		return fmt.Errorf("more than %d redirects", o.MaxRedirects)
	case via[len(via)-1].URL.Scheme == "https" && next.URL.Scheme != "https":
		return errors.New("a redirect leaves https")
	}
	return nil
}
