package console

import (
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

type sessionList struct {
	Query    admin.SessionQuery
	Sessions []admin.Session
	Pager    pager
}

var sessionsPage = newPage[sessionList]("sessions.html")

func showSessions(x *exchange) error {
	query := admin.SessionQuery{User: strings.TrimSpace(x.query.Get("user")), Kind: x.query.Get("kind"), Paging: x.paging()}
	found, err := x.op.Sessions(x.ctx, query)
	list := sessionList{query, found.Items, x.pager(found.Next)}
	if err != nil && !admin.IsMissing(err) {
		return sessionsPage.retry(x, list, err)
	}
	return sessionsPage.show(x, list)
}

func submitSessionEnd(x *exchange) error {
	if err := x.op.Require(x.ctx, admin.Administrator); err != nil {
		return err
	}
	if err := x.op.EndSession(x.ctx, x.field("session")); err != nil {
		return err
	}
	return x.Redirect(x.here("done", "revoked"))
}

func showEndOfAll(x *exchange) error {
	if err := x.op.BeginChange(x.ctx, admin.Administrator); err != nil {
		return err
	}
	const label = "End everyone's sessions"
	return questionPage.show(x, question{Title: label, Button: label, Dangerous: true, Back: link("/sessions"), Text: []string{
		"Every user is logged out, you too, and no browser is trusted any longer. They can log in again.",
		"Their personal access tokens, and the tokens that clients hold for them, stop working for good.",
	}})
}

func submitEndOfAll(x *exchange) error {
	if err := x.op.EndAllSessions(x.ctx); err != nil {
		return err
	}
	return x.Redirect(link("/sessions", "done", "all-ended"))
}
