package caddymodule

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func init() { caddy.RegisterModule(new(issuerAPI)) }

const (
	clientsPath = "/gatehouse/clients"
	keysPath    = "/gatehouse/keys"
)

// issuerAPI carries operators' requests about the issuer from Caddy's admin endpoint:
//
//	GET  /gatehouse/clients
//	POST /gatehouse/clients/add            an oauth.Client
//	POST /gatehouse/clients/show           {"client_id": ...}
//	POST /gatehouse/clients/rotate-secret  {"client_id": ...}
//	POST /gatehouse/clients/update-jwks    {"client_id": ..., "jwks" or "jwks_uri": ...}
//	POST /gatehouse/clients/delete         {"client_id": ...}
//	GET  /gatehouse/keys
//	POST /gatehouse/keys/rotate            {"rotation": "planned", "now" or "emergency"}
type issuerAPI struct{}

func (*issuerAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.gatehouse_oauth", New: func() caddy.Module { return new(issuerAPI) }}
}

type clientRequest struct {
	ID string `json:"client_id"`
}

type clientKeysRequest struct {
	clientRequest
	admin.ClientKeys
}

type rotationRequest struct {
	Rotation oauth.Rotation `json:"rotation"`
}

func (*issuerAPI) Routes() []caddy.AdminRoute {
	type actions = *admin.IssuerActions
	const get, post = http.MethodGet, http.MethodPost
	return []caddy.AdminRoute{
		issuerRoute(get, clientsPath, func(r *http.Request, do actions, _ struct{}) ([]oauth.ClientStatus, error) {
			return do.Clients(r.Context())
		}),
		issuerRoute(post, clientsPath+"/add", func(r *http.Request, do actions, client oauth.Client) (oauth.ClientStatus, error) {
			return do.AddClient(r.Context(), apiActor, client)
		}),
		issuerRoute(post, clientsPath+"/show", func(r *http.Request, do actions, client clientRequest) (oauth.ClientStatus, error) {
			return do.Client(r.Context(), client.ID)
		}),
		issuerRoute(post, clientsPath+"/rotate-secret", func(r *http.Request, do actions, client clientRequest) (oauth.ClientStatus, error) {
			return do.RotateSecret(r.Context(), apiActor, client.ID)
		}),
		issuerRoute(post, clientsPath+"/update-jwks", func(r *http.Request, do actions, client clientKeysRequest) ([]string, error) {
			return do.UpdateKeys(r.Context(), apiActor, client.ID, client.ClientKeys)
		}),
		issuerRoute(post, clientsPath+"/delete", func(r *http.Request, do actions, client clientRequest) (struct{}, error) {
			return struct{}{}, do.DeleteClient(r.Context(), apiActor, client.ID)
		}),
		issuerRoute(get, keysPath, func(r *http.Request, do actions, _ struct{}) ([]oauth.KeyStatus, error) {
			return do.Keys(r.Context())
		}),
		issuerRoute(post, keysPath+"/rotate", func(r *http.Request, do actions, request rotationRequest) ([]oauth.KeyStatus, error) {
			if how := request.Rotation; how != oauth.RotatePlanned && how != oauth.RotateNow && how != oauth.RotateEmergency {
				return nil, caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: errors.New("rotation must be planned, now or emergency")}
			}
			return do.RotateKeys(r.Context(), apiActor, request.Rotation)
		}),
	}
}

func issuerRoute[In, Out any](method, path string, serve func(*http.Request, *admin.IssuerActions, In) (Out, error)) caddy.AdminRoute {
	return caddy.AdminRoute{Pattern: path, Handler: caddy.AdminHandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		if r.Method != method {
			return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: errors.New("use " + method)}
		}
		var request In
		if method == http.MethodPost {
			if err := decodeIssuerRequest(w, r, &request); err != nil {
				return err
			}
		}
		actions, err := runningIssuer()
		if err != nil {
			return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: err}
		}
		response, err := serve(r, actions, request)
		if _, invalid := errors.AsType[*oauth.ClientError](err); invalid || errors.Is(err, oauth.ErrFixedKey) {
			return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
		} else if errors.Is(err, admin.ErrNoClient) {
			return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: err}
		} else if err != nil {
			return err
		}
		w.Header().Set("Content-Type", "application/json")
		return json.NewEncoder(w).Encode(response)
	})}
}

func decodeIssuerRequest[T any](w http.ResponseWriter, r *http.Request, request *T) error {
	// A web page cannot send this type without a preflight, which Caddy refuses.
	if !strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") {
		return caddy.APIError{HTTPStatus: http.StatusUnsupportedMediaType, Err: errors.New("send application/json")}
	}
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequestBytes))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(request); err != nil {
		return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
	}
	return nil
}

// runningIssuer asks the app that is running, since even a reload that fails
// replaces the admin endpoint.
func runningIssuer() (*admin.IssuerActions, error) {
	app, err := appOf(caddy.ActiveContext())
	if err != nil {
		return nil, err
	}
	running, err := app.engine()
	if err != nil {
		return nil, err
	}
	return running.IssuerAdmin()
}

var _ caddy.AdminRouter = (*issuerAPI)(nil)
