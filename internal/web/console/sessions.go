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

func showSessions(req *request) error {
	query := admin.SessionQuery{User: strings.TrimSpace(req.query.Get("user")), Kind: req.query.Get("kind"), Paging: req.paging()}
	found, err := req.op.Sessions(req.ctx, query)
	list := sessionList{query, found.Items, req.pager(found.Next)}
	if err != nil && !admin.IsMissing(err) {
		return sessionsPage.retry(req, list, err)
	}
	return sessionsPage.show(req, list)
}

func submitSessionEnd(req *request) error {
	if err := req.op.Require(req.ctx, admin.Administrator); err != nil {
		return err
	}
	if err := req.op.EndSession(req.ctx, req.field("session")); err != nil {
		return err
	}
	return req.Redirect(req.here("done", "revoked"))
}

func showEndOfAll(req *request) error {
	if err := req.op.BeginChange(req.ctx, admin.Administrator); err != nil {
		return err
	}
	const label = "End everyone's sessions"
	return questionPage.show(req, question{Title: label, Button: label, Dangerous: true, Back: link("/sessions"), Text: []string{
		"Every user is logged out, you too, and no browser is trusted any longer. They can log in again.",
		"Their personal access tokens, and the tokens that clients hold for them, stop working for good.",
	}})
}

func submitEndOfAll(req *request) error {
	if err := req.op.EndAllSessions(req.ctx); err != nil {
		return err
	}
	return req.Redirect(link("/sessions", "done", "all-ended"))
}
