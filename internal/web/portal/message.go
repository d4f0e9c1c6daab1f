package portal

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// message is a page that only says something, and may link onward.
type message struct {
	Title, Text    string
	Link, LinkText string
}

var messagePage = newPage[message]("message.html")

// pageError is an error whose text is meant for the visitor.
type pageError struct {
	status      int
	title, text string
}

func (e *pageError) Error() string { return e.text }

var errNotFound = &pageError{http.StatusNotFound, "Page not found", "There is no page at this address."}

const unavailableText = "Logging in is unavailable at the moment. Try again in a few minutes."

// showError is the one place that decides what is shown and what is logged.
func (p *Portal) showError(req *request, err error) {
	shown, ok := errors.AsType[*pageError](err)
	if !ok && delegate.ReasonOf(err) != "" {
		shown = &pageError{http.StatusForbidden, "No access", cmp.Or(delegate.MessageOf(err), "You cannot log in to this application. Ask your help desk.")}
	} else if !ok {
		if req.r.Context().Err() == nil {
			p.Logger.ErrorContext(req.r.Context(), "could not check a request", "origin", string(req.Origin), "error", err.Error())
		}
		shown = &pageError{http.StatusServiceUnavailable, "Unavailable", unavailableText}
	}
	p.showMessage(req, shown.status, message{Title: shown.title, Text: shown.text})
}

// showMessage falls back on plain text for a program, or if the page fails.
func (p *Portal) showMessage(req *request, status int, m message) {
	if !site.WantsPage(req.r) || messagePage.render(p, req, status, m) != nil {
		req.w.Header().Set("Cache-Control", "no-store")
		http.Error(req.w, m.Text, status)
	}
}
