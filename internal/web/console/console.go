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
	routes  map[string]portal.GuestRoute
	serve   func(http.ResponseWriter, *http.Request, *site.Visit)
}

type handler func(x *exchange) error

// New returns a console that borrows a portal's frame and defences.
func New(host *portal.Portal, actions *admin.Actions, logger *slog.Logger) *Console {
	c := &Console{actions: actions, logger: logger, style: host.AddStyle("console.css", styleSheet), routes: map[string]portal.GuestRoute{}}
	route := func(path string, get, post handler) {
		c.routes[root+path] = portal.GuestRoute{Get: c.guarded(get), Post: c.guarded(post)}
	}
	route("", showOverview, nil)
	route("/users", showUsers, nil)
	route("/users/new", showNewUser, submitNewUser)
	route("/users/invite", showInvitation, submitInvitation)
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

// Serve answers a request for one of the console's paths, and reports whether it
// was one. Only the login site may call it.
func (c *Console) Serve(w http.ResponseWriter, r *http.Request, visit *site.Visit) bool {
	_, ours := c.routes[strings.TrimSuffix(r.URL.Path, "/")]
	if ours {
		c.serve(w, r, visit)
	}
	return ours
}

// exchange is one request by an operator.
type exchange struct {
	portal.Guest
	ctx   context.Context
	op    *admin.Operator
	now   time.Time
	query url.Values
	style string
}

// guarded is the only way to a handler.
//
// The login site may also serve an application, where a script could be injected.
// Such a script can fetch no page, keeps no hold on a window that it opens, and so
// cannot learn the token that every form needs.
func (c *Console) guarded(serve handler) func(portal.Guest) error {
	if serve == nil {
		return nil
	}
	return func(g portal.Guest) error {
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
		x := &exchange{Guest: g, ctx: g.R.Context(), now: c.actions.Now(), query: g.R.URL.Query(), style: c.style}
		if x.op, err = c.actions.OperatorOf(x.ctx, current, g.Address); err != nil {
			return c.explain(x, err)
		}
		if g.R.Method == http.MethodPost && !secret.Equal(x.field("form_token"), x.op.FormToken()) {
			return x.showProblem(http.StatusForbidden, "Nothing was changed", "The form is from an earlier login. Open the page again.")
		}
		return c.explain(x, serve(x))
	}
}

// explain turns a handler's error into a page.
func (c *Console) explain(x *exchange, err error) error {
	stale, isStale := errors.AsType[*admission.ProofError](err)
	forbidden, isForbidden := errors.AsType[admin.ForbiddenError](err)
	switch {
	case err == nil:
		return nil
	case isStale:
		if x.R.Method == http.MethodPost {
			x.query.Set("done", "again")
			back := *x.R.URL
			back.RawQuery = x.query.Encode()
			x.R.URL = &back
		}
		return x.LogIn(stale.Need)
	case isForbidden && x.op == nil:
		return x.Refuse(string(forbidden))
	case x.op == nil:
		return err
	case isForbidden:
		return x.showProblem(http.StatusForbidden, "Not allowed", string(forbidden))
	case admin.IsInvalid(err):
		return x.showProblem(http.StatusUnprocessableEntity, "That cannot be done", sentence(err))
	case admin.IsMissing(err):
		return x.showProblem(http.StatusNotFound, "Not found", "It does not exist, or no longer does.")
	}
	if x.ctx.Err() == nil {
		c.logger.ErrorContext(x.ctx, "the console could not serve a request", "path", x.R.URL.Path, "error", err.Error())
	}
	if errors.Is(err, errCutShort) {
		panic(http.ErrAbortHandler) // the only way to tell a browser that a download is not whole
	}
	return x.showProblem(http.StatusServiceUnavailable, "Unavailable", "The store or a backend did not answer. The server's log says why.")
}

func (x *exchange) field(name string) string { return x.R.PostForm.Get(name) }

// id is that of the user or client that a page is about.
func (x *exchange) id() string { return x.query.Get("id") }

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
func (x *exchange) here(name, value string) string {
	pairs := []string{name, value}
	for other := range x.query {
		if other != name && other != "done" {
			pairs = append(pairs, other, x.query.Get(other))
		}
	}
	return link(strings.TrimPrefix(x.R.URL.Path, root), pairs...)
}

// pager is the links under a list.
type pager struct{ First, Next string }

func (x *exchange) pager(next string) (p pager) {
	if x.query.Get("after") != "" {
		p.First = x.here("after", "")
	}
	if next != "" {
		p.Next = x.here("after", next)
	}
	return p
}

func (x *exchange) paging() admin.Paging { return admin.Paging{After: x.query.Get("after")} }
