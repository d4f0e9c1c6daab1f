package portal

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// The hand-off carries a login from the login site to an application's origin:
//
//  1. The application's origin sets a bind cookie, and sends its hash along to
//     the login site.
//  2. The login site sends the visitor back with a ticket for that origin and hash.
//  3. The application's origin trades ticket and bind cookie for a session
//     cookie of its own.
//
// So a ticket is worth nothing in another browser or on another host.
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

func (p *Portal) beginHandOff(x *exchange, j journey) error {
	if !p.Sites.Knows(x.Origin) {
		// Anyone can send any Host header to a site that takes them all, and
		// the ticket would go to whoever owns that host.
		return &pageError{http.StatusInternalServerError, "Not set up for this address", fmt.Sprintf(
			"The configuration does not name %[1]s, so a login cannot return to it. "+
				"If the address is right, the operator must add “origins %[1]s” to the gatehouse options.", x.Origin)}
	}
	if j.target.Origin == x.Origin {
		bind := x.Cookie(site.BindCookie)
		if !secret.IsToken(bind) {
			bind = secret.NewToken()
			x.SetCookie(x.w, site.BindCookie, bind, 0)
		}
		j.bind = secret.Hash(bind).String()
	}
	return x.redirect(string(p.Sites.Login()) + loginPath + j.query(p.Sites.Login()))
}

// arrive sends a visitor who is logged in on to their target.
func (p *Portal) arrive(x *exchange, j journey, s *session.Session) error {
	if j.aimless {
		j.target, _ = p.startPage(x, j, admission.InBrowser(s, x.Address)) // falls back for a user who may no longer open it
	}
	if x.Origin != p.Sites.Login() || j.target.Origin == x.Origin || !secret.IsToken(j.bind) {
		return x.redirect(j.target.From(x.Origin))
	}
	if err := p.Logins.Admit(x.r.Context(), s, string(j.target.Origin), x.Address); err != nil {
		return err
	}
	token, err := p.tickets().Put(x.r.Context(), s.Principal.Subject(), ticket{s.ID, s.Proof, j.target.Origin, j.bind})
	if err != nil {
		return err
	}
	j.bind, j.adding, j.invitation = "", "", ""
	return x.redirect(string(j.target.Origin) + ticketPath + j.query(j.target.Origin) + "&ticket=" + token)
}

func (p *Portal) redeemTicket(x *exchange) error {
	if !p.handsOff(x) {
		return errNotFound
	}
	j := p.journeyOf(x)
	err := p.tradeTicket(x)
	switch {
	case err == nil:
		return x.redirect(j.target.From(x.Origin))
	case !errors.Is(err, onetime.ErrGone) && !errors.Is(err, session.ErrNone):
		return err
	case !j.retry:
		// A bookmarked login page has an old hash, and tabs that open together
		// overwrite each other's cookie. One more round mends both.
		j.retry = true
		return p.beginHandOff(x, j)
	}
	p.showMessage(x, http.StatusBadRequest, message{
		Title: "Could not finish logging in",
		Text:  fmt.Sprintf("Your login did not reach %s. Allow cookies for that site, then try again.", x.Origin.Host()),
		Link:  j.target.From(x.Origin), LinkText: "Try again",
	})
	return nil
}

func (p *Portal) tradeTicket(x *exchange) error {
	ctx := x.r.Context()
	t, err := p.tickets().Take(ctx, x.r.URL.Query().Get("ticket"))
	if err != nil {
		return err
	}
	bind := x.Cookie(site.BindCookie)
	if t.Origin != x.Origin || !secret.IsToken(bind) || !secret.Equal(secret.Hash(bind).String(), t.Bind) {
		return onetime.ErrGone
	}
	if _, err := p.Sessions.ByID(ctx, t.SessionID); err != nil {
		return err
	}
	current, err := p.Sessions.Find(ctx, x.Cookie(site.SessionCookie), x.Origin)
	if err == nil && current.ID == t.SessionID && current.Proof.Equal(t.Proof) {
		return nil // another tab was quicker, and may be using its cookie
	}
	cookie, err := p.Sessions.AddCookie(ctx, t.SessionID, x.Origin, t.Proof, x.Cookie(site.SessionCookie))
	if err == nil {
		x.SetCookie(x.w, site.SessionCookie, cookie, 0)
	}
	return err
}
