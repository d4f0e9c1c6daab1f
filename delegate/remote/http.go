package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

const proofHeader = "Gatehouse-Proof"

// HTTP describes a web service. Redirects are not followed, and a proxy comes
// from the environment, as for [http.ProxyFromEnvironment].
type HTTP struct {
	// URL takes every request as a POST. It is https://, or http:// to loopback.
	URL string

	// InsecurePlaintext allows http:// to any host, which shows every password to
	// the network.
	InsecurePlaintext bool

	// CA holds the only authorities to trust, as PEM or DER. Default: the system's.
	CA []byte

	// ClientCertificate and ClientKey, both PEM, are shown to a server that asks.
	ClientCertificate, ClientKey []byte
}

// Check returns what is wrong with the URL. No error repeats its query.
func (h HTTP) Check() error {
	u, err := url.Parse(h.URL)
	switch {
	case err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "":
		return errors.New("the URL is not a web address; write one such as https://users.example.com")
	case u.User != nil || u.Fragment != "":
		return errors.New("the URL must hold no user name, password or #; the key proves who is asking")
	case u.Scheme == "https":
		return nil
	case h.CA != nil || h.ClientCertificate != nil:
		return fmt.Errorf("http://%s would ignore the certificates; use https://", u.Host)
	case !h.InsecurePlaintext && !loopback.Is(u.Hostname()):
		return fmt.Errorf("http://%s would send passwords unencrypted; use https://, or add insecure_plaintext", u.Host)
	}
	return nil
}

// NewHTTP returns the backend behind a web service. It connects to nothing.
func NewHTTP(service HTTP, config Config) (*Backend, error) {
	web := &webService{url: service.URL}
	b, err := newBackend(config, web)
	if err != nil {
		return nil, err
	}
	if err := service.Check(); err != nil {
		return nil, err
	}
	tlsConfig, err := certfile.ClientConfig(service.CA, service.ClientCertificate, service.ClientKey)
	if err != nil {
		return nil, err
	}
	web.transport = httpclient.NewTransport(httpclient.Options{
		TrustedURLs: true, RootCAs: tlsConfig.RootCAs, Certificates: tlsConfig.Certificates,
		Timeout: b.config.Timeout, IdleConnections: cap(b.slots), IdleTimeout: 30 * time.Second,
	})
	return b, nil
}

type webService struct {
	url       string
	transport *http.Transport // with no client around it, nothing follows a redirect
}

func (w *webService) exchange(ctx context.Context, request signed) (answer, error) {
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(request.body))
	if err != nil {
		return answer{}, err
	}
	post.Header = http.Header{"Content-Type": {"application/json"}, "User-Agent": {"Gatehouse"}, proofHeader: {request.proof}}
	server := post.URL.Scheme + "://" + post.URL.Host
	delegate.Note(ctx, "server", server)

	response, err := w.transport.RoundTrip(post)
	if known := cause.Explain(err); cause.Known(known) {
		return answer{}, fmt.Errorf("%s: %w", server, known)
	} else if err != nil {
		// The text can quote a malformed reply, and so an echo of the request.
		return answer{diagnostic: err.Error()}, fmt.Errorf("%s gave no reply", server)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxMessageBytes+1))
	switch {
	case err != nil:
		return answer{}, fmt.Errorf("reading the reply of %s: %w", server, cause.Explain(err))
	case len(body) > maxMessageBytes:
		return answer{}, fmt.Errorf("the reply of %s is longer than %d bytes", server, maxMessageBytes)
	}
	got := answer{signed: signed{body, strings.TrimSpace(response.Header.Get(proofHeader))}}
	if status := response.StatusCode; status != http.StatusOK {
		got.badStatus = fmt.Sprintf("%s answered with status %d%s", server, status, statusHint(status))
	}
	return got, nil
}

func statusHint(status int) string {
	switch {
	case status/100 == 3:
		return " (redirects are not followed: give the final URL)"
	case status == http.StatusUnauthorized:
		return " (check that it has the same key name and secret)"
	}
	return ""
}

func (w *webService) close() { w.transport.CloseIdleConnections() }
