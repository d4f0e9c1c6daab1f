package caddymodule

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
)

// besideCaddyfile makes a path absolute if it names a file beside the Caddyfile: a
// service rarely runs in that directory.
func besideCaddyfile(d *caddyfile.Dispenser, path string) string {
	beside, err := filepath.Abs(filepath.Join(filepath.Dir(d.File()), path))
	if err != nil || filepath.IsAbs(path) || hasPlaceholder(path) {
		return path
	}
	if _, err := os.Stat(beside); errors.Is(err, fs.ErrNotExist) {
		return path
	}
	return beside
}

// filePath is an option that names one file or directory to read.
func filePath(dst *string) option {
	read := text(dst)
	return func(d *caddyfile.Dispenser) error {
		if err := read(d); err != nil {
			return err
		}
		*dst = besideCaddyfile(d, *dst)
		return nil
	}
}

// certificatePair is an option that names a certificate's file and its key's.
func certificatePair(certificate, key *string) option {
	return once(func(d *caddyfile.Dispenser) error {
		if name := d.Val(); !d.AllArgs(certificate, key) || *certificate == "" || *key == "" {
			return d.Errf("%s needs two files: the certificate and then its key", name)
		}
		*certificate, *key = besideCaddyfile(d, *certificate), besideCaddyfile(d, *key)
		return nil
	})
}

// readOptionFile returns nil only where no file is named.
func readOptionFile(option, path string) ([]byte, error) {
	path, err := expand(option, path)
	if err != nil || path == "" {
		return nil, err
	}
	data, err := os.ReadFile(path) //nolint:gosec // the operator names the file
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w; the file must be readable by the user that runs Caddy", option, err)
	case len(data) == 0:
		return nil, fmt.Errorf("%s: the file %s is empty", option, path)
	}
	return data, nil
}

// authoritiesIn reads a ca_file. With no path it returns nil, which stands for the system's.
func authoritiesIn(path string) (*x509.CertPool, error) {
	data, err := readOptionFile("ca_file", path)
	if err != nil {
		return nil, err
	}
	config, err := certfile.ClientConfig(data, nil, nil)
	if err != nil {
		return nil, err
	}
	return config.RootCAs, nil
}
