package portal

import (
	"errors"
	"net/http"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// message is what a page that only says something shows. It may link onward.
type message struct {
	title, text messages.Message
	link        string
	linkText    messages.Message
}

// messageData is a message in the user's language, as its template is given it.
type messageData struct {
	Title, Text    string
	Link, LinkText string
}

func (m message) in(words *messages.Localizer) messageData {
	return messageData{words.Render(m.title), words.Render(m.text), m.link, words.Render(m.linkText)}
}

var messagePage = newPage[messageData]("message.html")

// pageError is an error whose text is meant for the visitor.
type pageError struct {
	status      int
	title, text messages.Message
}

func (e *pageError) Error() string { return e.text.String() }

var errNotFound = &pageError{http.StatusNotFound, messages.New("error.not_found_title"), messages.New("error.not_found")}

var (
	noAccessTitle    = messages.New("error.no_access_title")
	unavailableTitle = messages.New("error.unavailable_title")
	unavailableText  = messages.New("error.unavailable")
)

// refusalMessage returns what a refusal has to tell the user, or else the fallback.
func refusalMessage(refusal error, fallback messages.Message) messages.Message {
	if text := delegate.MessageOf(refusal); text != "" {
		return messages.Recognize(text)
	}
	return fallback
}

// showError is the one place that decides what is shown and what is logged.
func (p *Portal) showError(req *request, err error) {
	shown, ok := errors.AsType[*pageError](err)
	if !ok && delegate.ReasonOf(err) != "" {
		shown = &pageError{http.StatusForbidden, noAccessTitle, refusalMessage(err, messages.New("error.no_login"))}
	} else if !ok {
		if req.r.Context().Err() == nil {
			p.Logger.ErrorContext(req.r.Context(), "could not check a request", "origin", string(req.Origin), "error", err.Error())
		}
		shown = &pageError{http.StatusServiceUnavailable, unavailableTitle, unavailableText}
	}
	p.showMessage(req, shown.status, message{title: shown.title, text: shown.text})
}

// showMessage falls back on plain text for a program, or if the page fails.
func (p *Portal) showMessage(req *request, status int, m message) {
	if !site.WantsPage(req.r) || p.sendMessage(req, status, m) != nil {
		req.w.Header().Set("Cache-Control", "no-store")
		messages.Error(req.w, req.r, m.text, status)
	}
}

// sendMessage answers with a page, whoever asks.
func (p *Portal) sendMessage(req *request, status int, m message) error {
	return messagePage.render(p, req, status, m.in(req.words))
}
