package ldapbackend

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/textfile"
)

func (c *Config) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{
		ServerName:         c.TLSServerName,
		MinVersion:         cmp.Or(c.TLSMinVersion, tls.VersionTLS12),
		InsecureSkipVerify: c.TLSInsecureSkipVerify, //nolint:gosec // the operator asked for it by that name
	}
	if config.MinVersion < tls.VersionTLS10 || config.MinVersion > tls.VersionTLS13 {
		return nil, fmt.Errorf("tls_min_version %#x is no version of TLS", config.MinVersion)
	}
	// An empty file is not nil, and must not pass for "trust the system".
	if c.CA != nil {
		if c.TLSInsecureSkipVerify {
			return nil, errors.New("tls_insecure_skip_verify would ignore ca_file; keep ca_file")
		}
		authorities, err := parseAuthorities(c.CA)
		if err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		for _, authority := range authorities {
			config.RootCAs.AddCert(authority)
		}
	}
	if c.ClientCertificate != nil || c.ClientKey != nil {
		pair, err := tls.X509KeyPair(textfile.Decode(c.ClientCertificate), textfile.Decode(c.ClientKey))
		if err != nil {
			return nil, fmt.Errorf("client_certificate needs a PEM certificate and its unencrypted PEM key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// parseAuthorities reads certificates in the forms that Windows and OpenSSL
// export: DER, PEM, or Base64 with no header.
func parseAuthorities(data []byte) ([]*x509.Certificate, error) {
	text := textfile.Decode(data)
	var der []byte
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			der = append(der, block.Bytes...)
		}
	}
	if der == nil {
		var err error
		if der, err = base64.StdEncoding.DecodeString(strings.TrimSpace(string(text))); err != nil {
			der = data
		}
	}
	certificates, err := x509.ParseCertificates(der)
	switch {
	case err != nil && isNegativeSerial(err):
		return nil, fmt.Errorf("%w; %s", err, negativeSerialFix)
	case err != nil || len(certificates) == 0:
		return nil, errors.New("it holds no certificate that can be read; " +
			"export the CA's certificate as PEM or DER (.cer), not as .p7b or .pfx")
	}
	return certificates, nil
}
