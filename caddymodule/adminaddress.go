package caddymodule

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
)

// packagedSocket is where the Debian package's unit puts the admin endpoint.
const (
	packagedSocket = "/run/gatehouse/admin.sock"
	packagedUnit   = "/lib/systemd/system/gatehouse.service"
)

// endpoint returns the admin endpoint's address. If the operator names none, the
// service's socket and then this directory's Caddyfile come before Caddy's default,
// at which another Caddy may listen.
func (c *adminClient) endpoint(serviceSocket string) (string, error) {
	if c.address == "" && c.config == "" && os.Getenv("CADDY_ADMIN") == "" {
		switch info, err := os.Stat(serviceSocket); {
		case errors.Is(err, fs.ErrPermission):
			return "", fmt.Errorf("this user may not reach the service at %s; use sudo, or give --address for another server", serviceSocket)
		case err == nil && info.Mode().Type() == fs.ModeSocket:
			return "unix/" + serviceSocket, nil
		}
		if config := adjacentConfig(); config != nil {
			return caddycmd.DetermineAdminAPIAddress("", config, "Caddyfile", "")
		}
	}
	return caddycmd.DetermineAdminAPIAddress(c.address, nil, c.config, c.adapter)
}

// stoppedServiceAdvice is for a command that reached no server. A service that has
// stopped leaves no socket, so the command has tried some other address.
func stoppedServiceAdvice(unit, serviceSocket string) string {
	_, unitErr := os.Stat(unit)
	if _, err := os.Stat(serviceSocket); unitErr != nil || !errors.Is(err, fs.ErrNotExist) {
		return ""
	}
	return "\nThe packaged service is not running; `systemctl status gatehouse` says why."
}

// adjacentConfig adapts the file that `run` and `reload` take by default. It returns
// nil if there is none, or if it is half edited, which must not stop a command.
func adjacentConfig() []byte {
	text, err := os.ReadFile("Caddyfile")
	if err != nil {
		return nil
	}
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt(text, nil)
	if err != nil {
		return nil
	}
	return config
}
