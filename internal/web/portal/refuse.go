package portal

import (
	"errors"
	"net/http"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Challenge answers a request that needs a login, or a stronger one. Only a page
// load is redirected: a script could do nothing with a login page.
func (p *Portal) Challenge(w http.ResponseWriter, r *http.Request, original *site.Request, need session.Need) {
	req := newRequest(w, r, original)
	dest := destination{need: need}
	link, sentSomething := req.URI, req.Method != http.MethodGet && req.Method != http.MethodHead
	if sentSomething {
		// A login ends in a GET, which the form's address may not take, or may take for an action.
		link = ""
		if path, ours := strings.CutPrefix(r.Referer(), string(req.Origin)+"/"); ours {
			link = "/" + path
		}
	}
	dest.target, _ = p.target(req, link)
	switch {
	case req.StatusOnly && site.WantsPage(r):
		location := string(req.Origin) + loginPath + dest.query(req.Origin)
		if sentSomething {
			location += "&" + unsent
		}
		w.Header().Set("Location", location)
		w.WriteHeader(http.StatusUnauthorized)
	case sentSomething:
		p.offerLogin(req, dest, messages.New("error.log_in"))
	case site.FromServiceWorker(r):
		p.offerLogin(req, dest, messages.New("error.log_in_for_console"))
	case !site.WantsPage(r):
		p.offerLogin(req, dest, messages.New("error.log_in_at", "Link", string(req.Origin)+loginPath))
	default:
		if err := p.sendToLogin(req, dest); err != nil {
			p.showError(req, err)
		}
	}
}

// unsent is the query parameter that has the login page say that a form was not passed on.
// It is for a proxy that cannot show our answer to the form itself.
const unsent = "unsent"

func (p *Portal) offerLogin(req *request, dest destination, text messages.Message) {
	req.w.Header().Set("WWW-Authenticate", "Gatehouse")
	p.showMessage(req, http.StatusUnauthorized, message{
		title: messages.New("error.log_in_title"), text: text,
		link: loginPath + dest.query(req.Origin), linkText: messages.New("login.submit"),
	})
}

type frameData struct{ Link, Host string }

var framePage = newPage[frameData]("frame.html")

// leaveFrame offers to open a link in a new tab, since nobody can log in inside a frame.
func (p *Portal) leaveFrame(req *request, link string) error {
	return framePage.render(p, req, http.StatusForbidden, frameData{link, p.destinationOf(req).target.Origin.Hostname()})
}

func (p *Portal) sendToLogin(req *request, dest destination) error {
	if p.handsOff(req) {
		return p.beginHandOff(req, dest)
	}
	return req.redirect(loginPath + dest.query(req.Origin))
}

// Forbid answers a request that a rule does not allow. The session may be nil. Only
// page loads are audited: one page can make hundreds of other requests.
func (p *Portal) Forbid(w http.ResponseWriter, r *http.Request, original *site.Request, s *session.Session, why error) {
	m := message{title: noAccessTitle, text: messages.New("error.not_for_browsers")}
	if s != nil {
		m.text = refusalMessage(why, messages.New("error.forbidden", "Username", s.Principal.Username()))
		m.link, m.linkText = logoutPath, messages.New("logout.submit")
	}
	if s != nil && site.WantsPage(r) {
		event := s.Event(audit.AccessRefused).Because(why)
		event.Address, event.Application = original.Address, string(original.Origin)
		p.Audit.Record(r.Context(), event)
	}
	p.showMessage(newRequest(w, r, original), http.StatusForbidden, m)
}

// Unavailable answers a request that could not be checked.
func (p *Portal) Unavailable(w http.ResponseWriter, r *http.Request, original *site.Request, cause error) {
	p.showError(newRequest(w, r, original), cause)
}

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

// pageError is an error whose text is meant for the user.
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
		forbidCaching(req.w.Header())
		messages.Error(req.w, req.r, m.text, status)
	}
}

// sendMessage answers with a page, whoever asks.
func (p *Portal) sendMessage(req *request, status int, m message) error {
	return messagePage.render(p, req, status, m.in(req.words))
}
