package caddymodule

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
)

// packagedSocket is where packaging/deb/gatehouse.service puts the admin endpoint.
const packagedSocket = "/run/gatehouse/admin.sock"

// endpoint returns the admin endpoint's address. If the operator names none, the
// service's socket comes before Caddy's default, at which another Caddy may listen.
func (c *adminClient) endpoint(serviceSocket string) (string, error) {
	if c.address == "" && c.config == "" && os.Getenv("CADDY_ADMIN") == "" {
		switch info, err := os.Stat(serviceSocket); {
		case errors.Is(err, fs.ErrPermission):
			return "", fmt.Errorf("this user may not reach the service at %s; use sudo, or give --address for another server", serviceSocket)
		case err == nil && info.Mode().Type() == fs.ModeSocket:
			return "unix/" + serviceSocket, nil
		}
	}
	return caddycmd.DetermineAdminAPIAddress(c.address, nil, c.config, c.adapter)
}
