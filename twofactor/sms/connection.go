package sms

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

const (
	defaultTimeout = 10 * time.Second
	maxReplyBytes  = 64 << 10
)

// Connection says how a gateway is reached. The zero value is safe.
type Connection struct {
	// RootCAs replaces the system's authorities.
	RootCAs *x509.CertPool
	// InsecurePlaintext lets codes and credentials leave this host unencrypted.
	InsecurePlaintext bool
	// Timeout bounds one send, from dialling to the last reply. Default: 10s.
	Timeout time.Duration
}

func (c Connection) timeout() time.Duration { return cmp.Or(max(c.Timeout, 0), defaultTimeout) }

// checkURL never repeats the URL, which may hold a password.
func (c Connection) checkURL(text string) error {
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http":
		return errors.New("it is not a URL such as https://sms.example.com")
	case strings.ContainsAny(text, " #"):
		return errors.New("write a space as %20 and # as %23")
	case u.User != nil:
		return errors.New("it must not hold a name or password before the host; they have options of their own")
	case u.Scheme == "http" && !loopback.Is(u.Hostname()) && !c.InsecurePlaintext:
		return errors.New("http:// would send codes and credentials unencrypted; use https://, or add insecure_plaintext")
	}
	return nil
}

// httpClient follows no redirect, which would take the code and the credentials to a host
// that nobody configured. It reuses no connection, because net/http repeats a GET that fails
// on a reused one, and the user would get two texts.
func (c Connection) httpClient() *http.Client {
	return httpclient.New(httpclient.Options{TrustedURLs: true, RootCAs: c.RootCAs, Timeout: c.timeout(), Gzip: true})
}

// exchange sends a request and reads the whole reply.
func exchange(client *http.Client, request *http.Request) (status int, body []byte, err error) {
	response, err := client.Do(request)
	if err != nil {
		return 0, nil, withoutSecrets(err)
	}
	defer response.Body.Close()
	status = response.StatusCode
	if status/100 == 3 {
		return 0, nil, fmt.Errorf("the gateway answered with a redirect (HTTP %d), which is not followed; configure the final URL", status)
	}
	body, err = io.ReadAll(io.LimitReader(response.Body, maxReplyBytes+1))
	switch {
	case err != nil:
		return 0, nil, withoutSecrets(err)
	case len(body) > maxReplyBytes:
		return 0, nil, fmt.Errorf("the gateway's reply (HTTP %d) is longer than %d KiB", status, maxReplyBytes>>10)
	}
	return status, body, nil
}

// withoutSecrets describes a send that got no reply.
func withoutSecrets(err error) error {
	err = httpclient.WithoutSecrets("gateway", err)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w, and the message may have gone", err)
	}
	return err
}

// named puts a sender's kind or an option's name in front of an error, unless that is nil.
func named(kind string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", kind, err)
}
