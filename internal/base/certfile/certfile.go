// Package certfile reads certificates in the forms in which people save them.
// Start at [ClientConfig].
package certfile

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

// NegativeSerialFix is the advice for an error that [IsNegativeSerial] matches.
const NegativeSerialFix = "Go refuses a certificate whose serial number is negative, as some made by Samba are; " +
	"reissue it, or set GODEBUG=x509negativeserial=1 for this process"

// IsNegativeSerial reports whether a certificate was refused for its negative serial
// number. It matches the error's text, because crypto/x509 gives it no type.
func IsNegativeSerial(err error) bool { return strings.Contains(err.Error(), "negative serial number") }

// ClientConfig returns a TLS configuration that trusts the authorities in ca, or the
// system's if ca is nil. An empty ca is an error. It presents a client certificate if one
// is given.
func ClientConfig(ca, certificate, key []byte) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if ca != nil {
		authorities, err := parseAuthorities(ca)
		if err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		for _, authority := range authorities {
			config.RootCAs.AddCert(authority)
		}
	}
	if certificate != nil || key != nil {
		pair, err := Pair(certificate, key)
		if err != nil {
			return nil, fmt.Errorf("client_certificate: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// Pair reads a certificate and its key.
func Pair(certificate, key []byte) (tls.Certificate, error) {
	pair, err := tls.X509KeyPair(textfile.Lines(certificate), textfile.Lines(key))
	if err != nil {
		err = fmt.Errorf("it needs a PEM certificate and its unencrypted PEM key: %w", err)
	}
	return pair, err
}

// parseAuthorities reads certificates in the forms that Windows and OpenSSL
// export: DER, PEM, or Base64 with no header.
func parseAuthorities(data []byte) ([]*x509.Certificate, error) {
	text := textfile.Lines(data)
	var der []byte
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			der = append(der, block.Bytes...)
		}
	}
	if der == nil {
		var err error
		der, err = base64.StdEncoding.DecodeString(strings.TrimSpace(string(text)))
		if err != nil {
			der = data
		}
	}
	certificates, err := x509.ParseCertificates(der)
	switch {
	case err != nil && IsNegativeSerial(err):
		return nil, fmt.Errorf("%w; %s", err, NegativeSerialFix)
	case err != nil || len(certificates) == 0:
		return nil, errors.New("it holds no certificate that can be read; " +
			"export the CA's certificate as PEM or DER (.cer), not as .p7b or .pfx")
	}
	return certificates, nil
}
