package caddymodule

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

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

// explainFailure digs our own message out of Caddy's, which quotes the response.
func explainFailure(address string, err error) error {
	var reply struct {
		Error string `json:"error"`
	}
	if i := strings.IndexByte(err.Error(), '{'); i >= 0 && json.Unmarshal([]byte(err.Error()[i:]), &reply) == nil && reply.Error != "" {
		return errors.New(reply.Error)
	}
	return fmt.Errorf("%w\nIs the server running, with its admin endpoint at %s? If it is elsewhere, give --address or --config%s",
		err, address, stoppedServiceAdvice(packagedUnit, packagedSocket))
}
