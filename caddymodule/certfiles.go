package caddymodule

import (
	"fmt"
	"os"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// certificatePair is an option that names a certificate's file and its key's.
func certificatePair(certificate, key *string) option {
	return once(func(d *caddyfile.Dispenser) error {
		if name := d.Val(); !d.AllArgs(certificate, key) || *certificate == "" || *key == "" {
			return d.Errf("%s needs two files: the certificate and then its key", name)
		}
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
