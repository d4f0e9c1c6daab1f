package caddymodule

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/local"
)

func init() { caddy.RegisterModule(new(adminAPI)) }

const (
	usersPath       = "/gatehouse/users"
	checkPath       = "/gatehouse/check"
	loginsPath      = "/gatehouse/logins"
	apiActor        = "admin API"
	maxRequestBytes = 1 << 20
)

// adminAPI carries operators' requests from Caddy's admin endpoint:
//
//	GET  /gatehouse/users
//	POST /gatehouse/users/<action>
//	POST /gatehouse/check
//	POST /gatehouse/logins
//
// The body for a user is an [admin.NewUser], of which all actions but add read the
// name, and passwd the password too.
type adminAPI struct{}

func (*adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.gatehouse", New: func() caddy.Module { return new(adminAPI) }}
}

func (*adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{
		{Pattern: usersPath, Handler: adminHandler(http.MethodGet, listUsers)},
		{Pattern: usersPath + "/", Handler: adminHandler(http.MethodPost, changeUser)},
		{Pattern: checkPath, Handler: adminHandler(http.MethodPost, checkLogin)},
		{Pattern: loginsPath, Handler: adminHandler(http.MethodPost, setMaintenance)},
	}
}

func adminHandler(method string, serve func(http.ResponseWriter, *http.Request, *admin.Actions) error) caddy.AdminHandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) error {
		if r.Method != method {
			return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: errors.New("use " + method)}
		}
		// The endpoint is replaced even by a reload that fails, so the app to
		// ask is the one that is running, not the one that came with it.
		app, err := appOf(caddy.ActiveContext())
		if err != nil {
			return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: err}
		}
		running, err := app.engine()
		if err == nil {
			err = serve(w, r, running.Admin)
		}
		if _, invalid := errors.AsType[local.InvalidError](err); invalid {
			return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
		} else if errors.Is(err, account.ErrNotFound) {
			return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: err}
		}
		return err
	}
}

func listUsers(w http.ResponseWriter, r *http.Request, actions *admin.Actions) error {
	users, err := actions.Users(r.Context())
	if err != nil {
		return err
	}
	return sendJSON(w, users)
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
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequestBytes))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&request); err != nil {
		return request, caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
	}
	return request, nil
}

func checkLogin(w http.ResponseWriter, r *http.Request, actions *admin.Actions) error {
	request, err := receiveJSON[admin.CheckRequest](w, r)
	if err != nil {
		return err
	}
	return sendJSON(w, actions.Check(r.Context(), apiActor, request))
}

type maintenance struct {
	Disabled bool `json:"disabled"`
}

func setMaintenance(w http.ResponseWriter, r *http.Request, actions *admin.Actions) error {
	request, err := receiveJSON[maintenance](w, r)
	if err != nil {
		return err
	}
	return actions.SetLoginsDisabled(r.Context(), apiActor, request.Disabled)
}

// userAnswer is the response of an action that has something to hand over.
type userAnswer struct {
	Result string `json:"result"`
}

var userQuestions = map[string]func(actions *admin.Actions, ctx context.Context, actor, username string) (string, error){
	"enrolment-link": (*admin.Actions).EnrolmentLink,
	"approve-phone":  (*admin.Actions).ApprovePhone,
}

var userActions = map[string]func(actions *admin.Actions, ctx context.Context, actor, username string) error{
	"disable":       (*admin.Actions).Disable,
	"enable":        (*admin.Actions).Enable,
	"unlock":        (*admin.Actions).Unlock,
	"reset-factors": (*admin.Actions).ResetFactors,
	"delete":        (*admin.Actions).Delete,
}

func changeUser(w http.ResponseWriter, r *http.Request, actions *admin.Actions) error {
	request, err := receiveJSON[admin.NewUser](w, r)
	if err != nil {
		return err
	}
	switch name := strings.TrimPrefix(r.URL.Path, usersPath+"/"); {
	case name == "add":
		return actions.AddUser(r.Context(), apiActor, request)
	case name == "passwd":
		return actions.SetPassword(r.Context(), apiActor, request.Username, request.Password)
	case userQuestions[name] != nil:
		result, err := userQuestions[name](actions, r.Context(), apiActor, request.Username)
		if err != nil {
			return err
		}
		return sendJSON(w, userAnswer{result})
	case userActions[name] != nil:
		return userActions[name](actions, r.Context(), apiActor, request.Username)
	}
	return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: errors.New("no such action")}
}

var _ caddy.AdminRouter = (*adminAPI)(nil)
