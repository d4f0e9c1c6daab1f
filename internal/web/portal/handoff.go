package portal

import (
	"errors"
	"net/http"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// The hand-off carries a login from the login site to an application's origin:
//
//  1. The application's origin sets a bind cookie, and sends its hash along to
//     the login site.
//  2. The login site sends the user back with a ticket for that origin and hash.
//  3. The application's origin trades ticket and bind cookie for a session
//     cookie of its own.
//
// So a ticket cannot be used in another browser or on another host.
const ticketLife = 30 * time.Second

type ticket struct {
	SessionID string        `json:"session"`
	Proof     session.Proof `json:"proof"`
	Origin    site.Origin   `json:"origin"`
	Bind      string        `json:"bind"`
}

func (p *Portal) tickets() onetime.Box[ticket] {
	return onetime.Box[ticket]{Kind: onetime.Ticket, Life: ticketLife, Store: p.Tickets, Key: p.Key, Now: p.Now}
}

func (p *Portal) beginHandOff(req *request, dest destination) error {
	if !p.Sites.Knows(req.Origin) {
		// Anyone can send any Host header to a site that takes them all, and
		// the ticket would go to whoever owns that host.
		return &pageError{http.StatusInternalServerError, messages.New("error.unknown_origin_title"), messages.New("error.unknown_origin", "Origin", req.Origin)}
	}
	if dest.target.Origin == req.Origin {
		bind := req.Cookie(site.BindCookie)
		if !secret.IsToken(bind) {
			bind = secret.NewToken()
			req.SetCookie(req.w, site.BindCookie, bind, 0)
		}
		dest.bind = secret.Hash(bind).String()
	}
	return req.redirect(string(p.Sites.Login()) + loginPath + dest.query(p.Sites.Login()))
}

// arrive sends a user who is logged in on to their target.
func (p *Portal) arrive(req *request, dest destination, s *session.Session) error {
	if dest.noTarget {
		dest.target, _ = p.startPage(req, dest, admission.InBrowser(s, req.Address)) // falls back for a user who may no longer open it
	}
	there := string(p.Sites.Served(dest.target.Origin))
	if dest.target.Origin == req.Origin {
		return req.redirect(dest.target.URI)
	} else if req.Origin != p.Sites.Login() || !secret.IsToken(dest.bind) {
		return req.redirect(there + dest.target.URI)
	}
	if err := p.Logins.Admit(req.r.Context(), s, string(dest.target.Origin), req.Address); err != nil {
		return err
	}
	token, err := p.tickets().Put(req.r.Context(), s.Principal.Subject(), ticket{s.ID, s.Proof, dest.target.Origin, dest.bind})
	if err != nil {
		return err
	}
	dest.bind, dest.adding, dest.linkToken = "", "", ""
	return req.redirect(there + ticketPath + dest.query(dest.target.Origin) + "&ticket=" + token)
}

func (p *Portal) redeemTicket(req *request) error {
	if !p.handsOff(req) {
		return errNotFound
	}
	dest := p.destinationOf(req)
	err := p.tradeTicket(req)
	switch {
	case err == nil:
		return req.redirect(dest.target.From(req.Origin))
	case !errors.Is(err, onetime.ErrGone) && !errors.Is(err, session.ErrNone):
		return err
	case !dest.retry:
		// A bookmarked login page has an old hash, and tabs that open together
		// overwrite each other's cookie. A second hand-off fixes both.
		dest.retry = true
		return p.beginHandOff(req, dest)
	case site.InFrame(req.r):
		return p.leaveFrame(req, dest.target.From(req.Origin))
	}
	p.showMessage(req, http.StatusBadRequest, message{
		title: messages.New("error.hand_off_title"),
		text:  messages.New("error.hand_off", "Host", req.Origin.Host()),
		link:  dest.target.From(req.Origin), linkText: messages.New("error.try_again"),
	})
	return nil
}

func (p *Portal) tradeTicket(req *request) error {
	ctx := req.r.Context()
	t, err := p.tickets().Take(ctx, req.r.URL.Query().Get("ticket"))
	if err != nil {
		return err
	}
	bind := req.Cookie(site.BindCookie)
	if t.Origin != req.Origin || !secret.IsToken(bind) || !secret.Equal(secret.Hash(bind).String(), t.Bind) {
		return onetime.ErrGone
	}
	if _, err := p.Sessions.ByID(ctx, t.SessionID); err != nil {
		return err
	}
	current, err := p.Sessions.Find(ctx, req.Cookie(site.SessionCookie), req.Origin)
	if err == nil && current.ID == t.SessionID && current.Proof.Equal(t.Proof) {
		return nil // another tab has already set the cookie, and may be using it
	}
	cookie, err := p.Sessions.AddCookie(ctx, t.SessionID, req.Origin, t.Proof, req.Cookie(site.SessionCookie))
	if err == nil {
		req.SetCookie(req.w, site.SessionCookie, cookie, 0)
	}
	return err
}
