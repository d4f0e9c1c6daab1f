package ldapbackend

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
)

func (c *Config) tlsConfig() (*tls.Config, error) {
	version := cmp.Or(c.TLSMinVersion, tls.VersionTLS12)
	if version < tls.VersionTLS10 || version > tls.VersionTLS13 {
		return nil, fmt.Errorf("tls_min_version %#x is no version of TLS", version)
	}
	if c.CA != nil && c.TLSInsecureSkipVerify {
		return nil, errors.New("tls_insecure_skip_verify would ignore ca_file; keep ca_file")
	}
	config, err := certfile.ClientConfig(c.CA, c.ClientCertificate, c.ClientKey)
	if err != nil {
		return nil, err
	}
	config.ServerName, config.MinVersion, config.InsecureSkipVerify = c.TLSServerName, version, c.TLSInsecureSkipVerify
	return config, nil
}
