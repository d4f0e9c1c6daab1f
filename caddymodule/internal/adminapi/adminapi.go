// Package adminapi serves the operator's actions on Caddy's admin endpoint. A GET takes
// its request as a query, and a POST as JSON. The command line is its client.
package adminapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

const (
	// apiActor is who the audit trail says made a change through this API.
	apiActor        = "admin API"
	maxRequestBytes = 1 << 20
)

// Routes returns the API. Each request calls running for the actions of the
// configuration that is in use.
func Routes(running func() (*admin.Actions, error)) []caddy.AdminRoute {
	var routes []caddy.AdminRoute
	for _, r := range slices.Concat(issuerRoutes(), operationsRoutes(), userRoutes()) {
		routes = append(routes, caddy.AdminRoute{Pattern: r.path, Handler: r.handler(running)})
	}
	return routes
}

type route struct {
	method, path string
	serve        func(http.ResponseWriter, *http.Request, *admin.Actions) error
}

func (rt route) handler(running func() (*admin.Actions, error)) caddy.AdminHandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) error {
		if r.Method != rt.method {
			return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: errors.New("use " + rt.method)}
		}
		actions, err := running()
		if err == nil {
			err = rt.serve(w, r, actions)
		}
		if admin.IsInvalid(err) {
			return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
		} else if admin.IsMissing(err) {
			return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: err}
		}
		return err
	}
}

// ChangeResponse is the response to a change. Result is the link, number or name, if the
// change yields one.
type ChangeResponse struct {
	Result string `json:"result,omitempty"`
}

func getRoute[In, Out any](path string, serve func(*admin.Actions, context.Context, In) (Out, error)) route {
	return jsonRoute(http.MethodGet, path, receiveQuery[In], serve)
}

func postRoute[In, Out any](path string, serve func(*admin.Actions, context.Context, string, In) (Out, error)) route {
	return jsonRoute(http.MethodPost, path, receiveJSON[In], func(ac *admin.Actions, ctx context.Context, request In) (Out, error) {
		return serve(ac, ctx, apiActor, request)
	})
}

func changeRoute[In any](path string, serve func(*admin.Actions, context.Context, string, In) error) route {
	return postRoute(path, func(ac *admin.Actions, ctx context.Context, actor string, request In) (ChangeResponse, error) {
		return ChangeResponse{}, serve(ac, ctx, actor, request)
	})
}

func jsonRoute[In, Out any](method, path string,
	receive func(http.ResponseWriter, *http.Request) (In, error), serve func(*admin.Actions, context.Context, In) (Out, error),
) route {
	return route{method, path, func(w http.ResponseWriter, r *http.Request, actions *admin.Actions) error {
		request, err := receive(w, r)
		if err != nil {
			return err
		}
		response, err := serve(actions, r.Context(), request)
		if err != nil {
			return err
		}
		return sendJSON(w, response)
	}}
}

func sendJSON[T any](w http.ResponseWriter, body T) error {
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(body)
}

func receiveJSON[T any](w http.ResponseWriter, r *http.Request) (request T, _ error) {
	// A web page cannot send this type without a preflight, which Caddy refuses.
	if !strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") {
		return request, caddy.APIError{HTTPStatus: http.StatusUnsupportedMediaType, Err: errors.New("send application/json")}
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequestBytes))
	if err != nil {
		return request, badRequest(errors.New("it was cut short, or is longer than 1 MiB"))
	}
	return decodeStrictly[T](textfile.Decode(body))
}

// receiveQuery fills a request by the names in its JSON, which must all be of strings.
func receiveQuery[T any](_ http.ResponseWriter, r *http.Request) (request T, _ error) {
	fields := map[string]string{}
	for name, values := range r.URL.Query() {
		fields[name] = values[0]
	}
	encoded, err := json.Marshal(fields)
	if err != nil {
		return request, err
	}
	return decodeStrictly[T](encoded)
}

func decodeStrictly[T any](body []byte) (request T, _ error) {
	if err := textfile.CheckJSON(body); err != nil {
		return request, badRequest(err)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&request); err != nil {
		return request, badRequest(cause.ExplainJSON(err))
	}
	return request, nil
}

func badRequest(err error) error {
	return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: fmt.Errorf("the request cannot be read: %w", err)}
}
