package caddymodule

import (
	"errors"
	"net/http"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/cli"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func init() {
	caddy.RegisterModule(new(adminAPI))
	caddycmd.RegisterCommand(cli.Command(cli.Config{ResolveClient: resolveClient, DefaultStore: new(StoreOptions).address}))
}

// adminAPI adds our routes to Caddy's admin endpoint.
type adminAPI struct{}

func (*adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.gatehouse", New: func() caddy.Module { return new(adminAPI) }}
}

func (*adminAPI) Routes() []caddy.AdminRoute { return adminapi.Routes(runningActions) }

// runningActions uses the app that is running, which need not be the one that was loaded
// with the endpoint: even a reload that fails replaces the endpoint.
func runningActions() (*admin.Actions, error) {
	app, err := appOf(caddy.ActiveContext())
	if err != nil {
		return nil, caddy.APIError{HTTPStatus: http.StatusNotFound, Err: err}
	}
	running, err := app.engine()
	if err != nil {
		return nil, err
	}
	return running.Admin, nil
}

// resolveClient reads a client for `auth clients add` as the configuration's are read.
func resolveClient(flags oauth.Client, keysFile, file string) (oauth.Client, error) {
	c, r := OAuthClient{Client: flags, KeysFile: keysFile}, new(placeholder.Resolver)
	if data := r.File("--file", file); data != nil {
		r.Fail(file, c.readJSON(data))
	}
	client := c.issuerClient(r)
	return client, r.Err
}

var _ caddy.AdminRouter = (*adminAPI)(nil)

// readJSON refuses a file that is not UTF-8, because the decoder would silently replace
// its accented letters.
func (c *OAuthClient) readJSON(file []byte) error {
	decoded := textfile.Decode(file)
	if !utf8.Valid(decoded) {
		return errors.New("it is not UTF-8 text; save it as UTF-8")
	}
	return caddy.StrictUnmarshalJSON(decoded, c)
}
