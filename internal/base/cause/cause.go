// Package cause rewords the errors of Go's libraries for an operator, who needs the cause and
// the fix. Start at [Explain].
package cause

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
)

// explained has new words for an error, and still matches it with [errors.Is].
type explained struct {
	text string
	err  error
}

func (e explained) Error() string { return e.text }
func (e explained) Unwrap() error { return e.err }

// Explain rewords a failure of the network, of TLS or of a file, and returns any other error
// as it is. The new text replaces all of the old, so the caller adds the server's name.
func Explain(err error) error {
	if err == nil || Known(err) {
		return err
	}
	for _, describe := range []func(error) string{ofFile, ofTLS, ofNetwork} {
		if text := describe(err); text != "" {
			return explained{text, err}
		}
	}
	return err
}

// Reword returns an error with a new text, which still matches the old one.
func Reword(err error, format string, args ...any) error {
	return explained{fmt.Sprintf(format, args...), err}
}

// Known reports whether an error has been reworded, and so quotes nothing that a server sent.
func Known(err error) bool {
	_, ok := errors.AsType[explained](err)
	return ok
}

func ofFile(err error) string {
	failure, ok := errors.AsType[*fs.PathError](err)
	switch {
	case !ok:
		return ""
	case errors.Is(err, fs.ErrNotExist):
		return failure.Path + " does not exist; correct the path"
	case errors.Is(err, fs.ErrPermission):
		return "the user that runs Caddy has no access to " + failure.Path + "; change its owner or mode, or those of its folders"
	case errors.Is(err, syscall.EISDIR):
		return failure.Path + " is a folder; give the path of a file"
	}
	return failure.Path + ": " + failure.Err.Error()
}

func ofTLS(err error) string {
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return "its certificate is from an authority that is not trusted; if that is a private one, give its certificate as the ca_file or sslrootcert"
	}
	if wrong, ok := errors.AsType[x509.HostnameError](err); ok {
		return fmt.Sprintf("its certificate is not for %s, and has the names %q; use one of those, or renew it", wrong.Host, wrong.Certificate.DNSNames)
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return "its certificate has expired or is not yet valid; renew it, or set this machine's clock"
	}
	if failure, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return "its certificate cannot be used: " + strings.TrimPrefix(failure.Err.Error(), "x509: ")
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return "it does not speak TLS on that port; check the port and the scheme"
	}
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		return fmt.Sprintf("it refused the TLS connection (%s); check the client certificate, and that it offers TLS 1.2 or later",
			strings.TrimPrefix(alert.Err.Error(), "tls: "))
	}
	return ""
}

func ofNetwork(err error) string {
	lookUp, isDNS := errors.AsType[*net.DNSError](err)
	operation, isOperation := errors.AsType[*net.OpError](err)
	var prefix string
	if isOperation && operation.Op == "proxyconnect" {
		prefix = "the proxy in HTTPS_PROXY or HTTP_PROXY cannot be reached: "
	}
	var timeout interface{ Timeout() bool }
	switch {
	case errors.Is(err, context.Canceled):
		return "the call was given up, as its caller had gone"
	case isDNS && lookUp.IsNotFound:
		return prefix + "the name " + lookUp.Name + " is unknown to DNS; check its spelling"
	case isDNS:
		return prefix + "DNS gave no answer for " + lookUp.Name + "; check this machine's resolver"
	case errors.Is(err, context.DeadlineExceeded), errors.As(err, &timeout) && timeout.Timeout():
		return prefix + "no answer came in time; check that it works and can be reached, or raise the timeout"
	case errors.Is(err, syscall.ECONNREFUSED):
		return prefix + "the connection was refused; check that the server runs, and listens on that port"
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return prefix + "it closed the connection before it had answered; see its own log"
	case isOperation:
		reason := operation.Err
		if call, ok := errors.AsType[*os.SyscallError](err); ok {
			reason = call.Err
		}
		return prefix + "the connection failed (" + reason.Error() + "); check the address and the firewall"
	case strings.Contains(err.Error(), "malformed HTTP"), strings.Contains(err.Error(), "malformed MIME"):
		return "its answer is not HTTP; check the port and the scheme" // Go's text would quote the answer
	}
	return ""
}
