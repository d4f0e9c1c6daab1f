package portal

import (
	"net/http"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Challenge answers a request that needs a login, or a stronger one. Only a page
// load is redirected: a script could do nothing with a login page.
func (p *Portal) Challenge(w http.ResponseWriter, r *http.Request, original *site.Request, need session.Need) {
	req := newRequest(w, r, original)
	j := journey{need: need}
	j.target, _ = p.target(req, req.URI)
	if !site.WantsPage(r) || req.Method != http.MethodGet && req.Method != http.MethodHead {
		w.Header().Set("WWW-Authenticate", "Gatehouse")
		p.showMessage(req, http.StatusUnauthorized, message{
			title: messages.New("error.log_in_title"), text: messages.New("error.log_in"),
			link: loginPath + j.query(req.Origin), linkText: messages.New("login.submit"),
		})
		return
	}
	if req.StatusOnly {
		w.Header().Set("Location", string(req.Origin)+loginPath+j.query(req.Origin))
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	if err := p.sendToLogin(req, j); err != nil {
		p.showError(req, err)
	}
}

func (p *Portal) sendToLogin(req *request, j journey) error {
	if p.handsOff(req) {
		return p.beginHandOff(req, j)
	}
	return req.redirect(loginPath + j.query(req.Origin))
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
		p.Logins.Audit.Record(r.Context(), event)
	}
	p.showMessage(newRequest(w, r, original), http.StatusForbidden, m)
}

// Unavailable answers a request that could not be checked.
func (p *Portal) Unavailable(w http.ResponseWriter, r *http.Request, original *site.Request, cause error) {
	p.showError(newRequest(w, r, original), cause)
}
