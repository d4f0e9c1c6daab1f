// Package console serves the operators' pages. It decides nothing: every page goes
// through an [admin.Operator], which knows what its user may do. Start at [New].
package console

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

const root = portal.ConsolePath

// Console serves the pages.
type Console struct {
	actions *admin.Actions
	logger  *slog.Logger
	style   string
	routes  map[string]portal.ConsoleRoute
	serve   func(http.ResponseWriter, *http.Request, *site.Request)
}

type handler func(req *request) error

// New returns a console that uses a portal's layout and its checks on requests.
func New(host *portal.Portal, actions *admin.Actions, logger *slog.Logger) *Console {
	c := &Console{actions: actions, logger: logger, style: host.AddStyle("console.css", styleSheet), routes: map[string]portal.ConsoleRoute{}}
	route := func(path string, get, post handler) {
		c.routes[root+path] = portal.ConsoleRoute{Get: c.asOperator(get), Post: c.asOperator(post)}
	}
	route("", showOverview, nil)
	route("/users", showUsers, nil)
	route("/users/new", showNewUser, submitNewUser)
	route("/users/invite", showLinkForm, submitLinkForm)
	route("/user", showUser, submitRevocation)
	route("/user/edit", showUserEdit, submitUserEdit)
	route("/user/password", showPassword, submitPassword)
	for _, action := range userActions {
		route("/user/"+string(action.Name), action.show, action.submit)
	}
	route("/sessions", showSessions, submitSessionEnd)
	route("/sessions/end-all", showEndOfAll, submitEndOfAll)
	route("/clients", showClients, nil)
	route("/clients/new", showNewClient, submitNewClient)
	route("/client", showClient, nil)
	route("/client/edit", showClientEdit, submitClientEdit)
	route("/client/secret", showSecretRotation, submitSecretRotation)
	route("/client/keys", showClientKeys, submitClientKeys)
	route("/client/delete", showClientDeletion, submitClientDeletion)
	route("/issuer", showIssuer, nil)
	route("/issuer/rotate", showKeyRotation, submitKeyRotation)
	route("/audit", showAudit, submitExport)
	route("/maintenance", showMaintenance, submitMaintenance)

	c.serve = host.HostConsole(c.routes, actions.OpensConsole)
	return c
}

// Paths lists the routes.
func (c *Console) Paths() []string { return slices.Sorted(maps.Keys(c.routes)) }

// Serves reports whether a path is one of the console's.
func (c *Console) Serves(path string) bool {
	_, ours := c.routes[strings.TrimSuffix(path, "/")]
	return ours
}

// Serve answers a request for such a path. Only the login site may call it.
func (c *Console) Serve(w http.ResponseWriter, r *http.Request, req *site.Request) {
	c.serve(w, r, req)
}

// request is one request by an operator.
type request struct {
	portal.ConsoleRequest
	ctx   context.Context
	op    *admin.Operator
	now   time.Time
	query url.Values
	style string
}

// asOperator admits an operator and runs a handler. Every route goes through it.
//
// The login site may also serve an application, where a script could be injected. Such a
// script can neither fetch a console page nor reach a window that it opens, so it cannot
// learn the token that every form needs.
func (c *Console) asOperator(serve handler) func(portal.ConsoleRequest) error {
	if serve == nil {
		return nil
	}
	return func(g portal.ConsoleRequest) error {
		g.W.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
		current, err := g.Session()
		if err != nil {
			return err
		} else if current == nil {
			return g.LogIn(session.Need{SecondFactor: true})
		}
		if mode := g.R.Header.Get("Sec-Fetch-Mode"); mode != "" && mode != "navigate" {
			return g.Refuse("Scripts cannot use the console. They can use the admin API.")
		}
		req := &request{ConsoleRequest: g, ctx: g.R.Context(), now: c.actions.Now(), query: g.R.URL.Query(), style: c.style}
		req.op, err = c.actions.OperatorOf(req.ctx, current, g.Address)
		if err != nil {
			return c.explain(req, err)
		}
		if g.R.Method == http.MethodPost && !secret.Equal(req.field("form_token"), req.op.FormToken()) {
			return req.showProblem(http.StatusForbidden, "Nothing was changed", "The form is from an earlier login. Open the page again.")
		}
		return c.explain(req, serve(req))
	}
}

// explain turns a handler's error into a page.
func (c *Console) explain(req *request, err error) error {
	stale, isStale := errors.AsType[*admission.ProofError](err)
	forbidden, isForbidden := errors.AsType[admin.ForbiddenError](err)
	switch {
	case err == nil:
		return nil
	case isStale:
		if req.R.Method == http.MethodPost {
			req.query.Set("done", "again")
			back := *req.R.URL
			back.RawQuery = req.query.Encode()
			req.R.URL = &back
		}
		return req.LogIn(stale.Need)
	case isForbidden && req.op == nil:
		return req.Refuse(string(forbidden))
	case req.op == nil:
		return err
	case isForbidden:
		return req.showProblem(http.StatusForbidden, "Not allowed", string(forbidden))
	case admin.IsInvalid(err):
		return req.showProblem(http.StatusUnprocessableEntity, "That cannot be done", sentence(err))
	case admin.IsMissing(err):
		return req.showProblem(http.StatusNotFound, "Not found", "It does not exist, or no longer does.")
	}
	if req.ctx.Err() == nil {
		c.logger.ErrorContext(req.ctx, "the console could not serve a request", "path", req.R.URL.Path, "error", err.Error())
	}
	if errors.Is(err, errCutShort) {
		panic(http.ErrAbortHandler) // the only way to tell a browser that a download is not whole
	}
	return req.showProblem(http.StatusServiceUnavailable, "Unavailable", "The store or a backend did not answer. The server's log says why.")
}

func (req *request) field(name string) string { return req.R.PostForm.Get(name) }

// id is that of the user or client that a page is about.
func (req *request) id() string { return req.query.Get("id") }

// link returns a path of the console, with a query of names and values. Empty values are left out.
func link(path string, pairs ...string) string {
	query := url.Values{}
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			query.Set(pair[0], pair[1])
		}
	}
	return strings.TrimSuffix(root+path+"?"+query.Encode(), "?")
}

// here returns the page's own address, with one value of its query replaced.
func (req *request) here(name, value string) string {
	pairs := []string{name, value}
	for other := range req.query {
		if other != name && other != "done" {
			pairs = append(pairs, other, req.query.Get(other))
		}
	}
	return link(strings.TrimPrefix(req.R.URL.Path, root), pairs...)
}

// pager is the links under a list.
type pager struct{ First, Next string }

func (req *request) pager(next string) (p pager) {
	if req.query.Get("after") != "" {
		p.First = req.here("after", "")
	}
	if next != "" {
		p.Next = req.here("after", next)
	}
	return p
}

func (req *request) paging() admin.Paging { return admin.Paging{After: req.query.Get("after")} }
