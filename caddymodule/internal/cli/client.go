package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile" // registers the adapter
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
)

// adminClient reaches the running server.
type adminClient struct{ address, config, adapter string }

// call sends a request, which may be nil, and returns the body of the response.
func call[T any](c *adminClient, method, path string, request *T) ([]byte, error) {
	response, err := send(c, method, path, request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	return io.ReadAll(response.Body)
}

// send is [call] for a response that may be too long to hold.
func send[T any](c *adminClient, method, path string, request *T) (*http.Response, error) {
	address, err := c.endpoint(packagedSocket)
	if err != nil {
		return nil, err
	}
	var body io.Reader
	if request != nil {
		encoded, err := json.Marshal(request)
		if err != nil {
			return nil, err
		}
		body = bytes.NewReader(encoded)
	}
	response, err := caddycmd.AdminAPIRequest(address, method, path, nil, body)
	if err != nil {
		return nil, explainFailure(address, err)
	}
	return response, nil
}

// explainFailure extracts our message from Caddy's error, which quotes the whole response.
func explainFailure(address string, err error) error {
	var reply struct {
		Error string `json:"error"`
	}
	if i := strings.IndexByte(err.Error(), '{'); i >= 0 && json.Unmarshal([]byte(err.Error()[i:]), &reply) == nil && reply.Error != "" {
		return errors.New(reply.Error)
	}
	// Caddy passes on only the text of a failure to connect.
	if _, reason, failed := strings.Cut(err.Error(), ": connect: "); failed {
		err = errors.New("the server cannot be reached: " + reason)
	}
	return fmt.Errorf("%w\nIs the server running, with its admin endpoint at %s? If it is elsewhere, give --address or --config%s",
		err, address, stoppedServiceAdvice(packagedUnit, packagedSocket))
}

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

// stoppedServiceAdvice returns a hint if the packaged service is installed and stopped.
// Its socket is then missing, so the command has tried some other address.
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

// fetch makes a GET, with the fields of a request as its query.
func fetch[In, Out any](server *adminClient, path string, request In, response *Out) error {
	var fields map[string]string
	encoded, err := json.Marshal(request)
	if err == nil {
		err = json.Unmarshal(encoded, &fields)
	}
	if err != nil {
		return err
	}
	query := url.Values{}
	for name, value := range fields {
		query.Set(name, value)
	}
	body, err := call[struct{}](server, http.MethodGet, path+"?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	return json.Unmarshal(body, response)
}
