package adminapi

import (
	"context"
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

// The paths that are about users, sessions and the audit trail.
const (
	UsersPath    = "/gatehouse/users"
	LinksPath    = UsersPath + "/links"
	SessionsPath = "/gatehouse/sessions"
	AuditPath    = "/gatehouse/audit"
	OverviewPath = "/gatehouse/overview"
	CheckPath    = "/gatehouse/check"
	LoginsPath   = "/gatehouse/logins"
)

// UserRequest names a user.
type UserRequest struct {
	Username string `json:"username"`
}

// PasswordRequest sets a local user's password.
type PasswordRequest struct {
	UserRequest
	Password string `json:"password"`
}

// ApprovalRequest approves a changed phone number. With a Number, it approves only that one.
type ApprovalRequest struct {
	UserRequest
	Number string `json:"number,omitempty"`
}

// RevocationRequest ends the tokens that a client holds for a user.
type RevocationRequest struct {
	UserRequest
	ClientRequest
}

// SessionRequest names a session or a token.
type SessionRequest struct {
	ID string `json:"id"`
}

// OverviewRequest says how far back to count.
type OverviewRequest struct {
	Period admin.Period `json:"period,omitempty"`
}

// ExportRequest selects the events to export.
type ExportRequest struct {
	admin.EventQuery
	Format admin.Format `json:"format"`
}

// LoginsRequest disables or enables logins.
type LoginsRequest struct {
	Disabled bool `json:"disabled"`
}

// userRoutes are the part of the API that is about users, their sessions and the audit trail.
func userRoutes() []route {
	type actions = *admin.Actions
	routes := []route{
		getRoute(UsersPath, actions.SearchUsers),
		getRoute(UsersPath+"/show", func(ac actions, ctx context.Context, r UserRequest) (admin.Profile, error) {
			return ac.Profile(ctx, r.Username)
		}),
		postRoute(UsersPath+"/add", func(ac actions, ctx context.Context, actor string, r admin.NewUser) (ChangeResponse, error) {
			return ChangeResponse{ac.LocalLoginName(r.Username)}, ac.AddUser(ctx, actor, r)
		}),
		changeRoute(UsersPath+"/edit", actions.EditUser),
		changeRoute(UsersPath+"/passwd", func(ac actions, ctx context.Context, actor string, r PasswordRequest) error {
			return ac.SetPassword(ctx, actor, r.Username, r.Password)
		}),
		changeRoute(UsersPath+"/revoke-client", func(ac actions, ctx context.Context, actor string, r RevocationRequest) error {
			return ac.RevokeClient(ctx, actor, r.Username, r.ID)
		}),
		postRoute(UsersPath+"/"+string(admin.ApproveUserPhone), func(ac actions, ctx context.Context, actor string, r ApprovalRequest) (ChangeResponse, error) {
			number, err := ac.ApproveNumber(ctx, actor, r.Username, r.Number)
			return ChangeResponse{number}, err
		}),
		getRoute(LinksPath, func(ac actions, ctx context.Context, _ struct{}) ([]admin.Link, error) { return ac.Links(ctx) }),
		getRoute(SessionsPath, actions.Sessions),
		changeRoute(SessionsPath+"/end", func(ac actions, ctx context.Context, actor string, r SessionRequest) error {
			return ac.EndSession(ctx, actor, r.ID)
		}),
		changeRoute(SessionsPath+"/end-all", func(ac actions, ctx context.Context, actor string, _ struct{}) error {
			return ac.EndAllSessions(ctx, actor)
		}),
		getRoute(AuditPath, actions.Events),
		{http.MethodPost, AuditPath + "/export", exportEvents},
		getRoute(OverviewPath, func(ac actions, ctx context.Context, r OverviewRequest) (admin.Overview, error) {
			return ac.Overview(ctx, r.Period)
		}),
		postRoute(CheckPath, func(ac actions, ctx context.Context, actor string, r admin.CheckRequest) (admin.Report, error) {
			return ac.Check(ctx, actor, r), nil
		}),
		changeRoute(LoginsPath, func(ac actions, ctx context.Context, actor string, r LoginsRequest) error {
			return ac.SetLoginsDisabled(ctx, actor, r.Disabled)
		}),
	}
	for _, action := range admin.UserActions() {
		if action == admin.ApproveUserPhone {
			continue // it has its own route, since it also takes a number
		}
		routes = append(routes, postRoute(UsersPath+"/"+string(action), func(ac actions, ctx context.Context, actor string, r UserRequest) (ChangeResponse, error) {
			result, err := ac.Do(ctx, actor, action, r.Username)
			return ChangeResponse{result}, err
		}))
	}
	return routes
}

func exportEvents(w http.ResponseWriter, r *http.Request, actions *admin.Actions) error {
	request, err := receiveJSON[ExportRequest](w, r)
	if err != nil {
		return err
	}
	export, err := actions.ExportEvents(r.Context(), apiActor, request.EventQuery, request.Format)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", export.ContentType)
	if err := export.Write(w); err != nil {
		caddy.Log().Named("gatehouse").Error("an export was cut short: " + err.Error())
		panic(http.ErrAbortHandler) // so that the receiver does not take it for whole
	}
	return nil
}
