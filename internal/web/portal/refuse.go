package portal

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Challenge answers a request that needs a login, or a stronger one. Only a page
// load is redirected: a script could do nothing with a login page.
func (p *Portal) Challenge(w http.ResponseWriter, r *http.Request, visit *site.Visit, need session.Need) {
	x := newExchange(w, r, visit)
	j := journey{need: need}
	j.target, _ = p.target(x, visit.URI)
	if !WantsPage(r) || visit.Method != http.MethodGet && visit.Method != http.MethodHead {
		w.Header().Set("WWW-Authenticate", "Gatehouse")
		p.showMessage(x, http.StatusUnauthorized, message{
			Title: "Log in to continue", Text: "You are not logged in, or must log in again. What you sent was not passed on.",
			Link: loginPath + j.query(x.Origin), LinkText: "Log in",
		})
		return
	}
	if visit.StatusOnly {
		w.Header().Set("Location", string(x.Origin)+loginPath+j.query(x.Origin))
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	if err := p.sendToLogin(x, j); err != nil {
		p.showError(x, err)
	}
}

func (p *Portal) sendToLogin(x *exchange, j journey) error {
	if p.handsOff(x) {
		return p.beginHandOff(x, j)
	}
	return x.redirect(loginPath + j.query(x.Origin))
}

// WantsPage reports whether a browser will show the response as a page. Browsers
// send no Sec-Fetch headers over plain HTTP, so Accept is the fallback.
func WantsPage(r *http.Request) bool {
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate"
	}
	return strings.Contains(r.Header.Get("Accept"), "text/html") &&
		r.Header.Get("Upgrade") == "" && r.Header.Get("X-Requested-With") != "XMLHttpRequest"
}

// Forbid answers a request that a rule does not allow. The session may be nil. Only
// page loads are audited: one page can make hundreds of other requests.
func (p *Portal) Forbid(w http.ResponseWriter, r *http.Request, visit *site.Visit, s *session.Session, why error) {
	m := message{Title: "No access", Text: "This page cannot be opened by logging in with a browser."}
	if s != nil {
		m.Text = cmp.Or(delegate.MessageOf(why), "You are logged in as "+s.Principal.Username()+", who may not open this page. Ask your help desk if you need to.")
		m.Link, m.LinkText = logoutPath, "Log out"
	}
	if s != nil && WantsPage(r) {
		event := s.Event(audit.AccessRefused).Because(why)
		event.Address, event.Application = visit.Address, string(visit.Origin)
		p.Logins.Audit.Record(r.Context(), event)
	}
	p.showMessage(newExchange(w, r, visit), http.StatusForbidden, m)
}

// Unavailable answers a request that could not be checked.
func (p *Portal) Unavailable(w http.ResponseWriter, r *http.Request, visit *site.Visit, cause error) {
	p.showError(newExchange(w, r, visit), cause)
}
