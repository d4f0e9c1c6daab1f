package httpclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
)

// WithoutSecrets describes a failed call to a peer, such as "gateway". It passes on only errors
// known to be harmless: *url.Error prints the URL, and protocol errors quote the peer, which may
// be echoing what it was sent. A time-out wraps [context.DeadlineExceeded].
func WithoutSecrets(peer string, err error) error {
	var (
		network     net.Error
		operation   *net.OpError
		certificate *tls.CertificateVerificationError
	)
	switch {
	case errors.Is(err, context.Canceled):
		return context.Canceled
	case errors.As(err, &certificate):
		return fmt.Errorf("%w; if a private authority signed it, set ca_file", certificate)
	case errors.As(err, &operation) && (operation.Op == "dial" || operation.Op == "proxyconnect" || operation.Op == "remote error"):
		return fmt.Errorf("cannot reach the %s: %w", peer, operation)
	case errors.As(err, &network) && network.Timeout():
		return fmt.Errorf("the %s did not answer in time: %w", peer, context.DeadlineExceeded)
	}
	return fmt.Errorf("the %s hung up or gave a reply that cannot be read; check the scheme, the port and any proxy", peer)
}
