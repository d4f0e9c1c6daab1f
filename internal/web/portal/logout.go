package portal

import (
	"net/http"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

var logoutPage = newPage[struct{ Username string }]("logout.html")

// showLogout only asks: a link or an image on another site must not log anyone out.
func (p *Portal) showLogout(req *request) error {
	current, err := p.currentSession(req)
	var data struct{ Username string }
	switch {
	case err != nil:
		// The session could not be checked, but it can still be ended.
	case current != nil:
		data.Username = current.Principal.Username()
	case p.handsOff(req):
		// The login site may have a session that this origin has not been given.
		return req.redirect(string(p.Sites.Login()) + logoutPath + p.afterLogout(req).query(p.Sites.Login()))
	default:
		return p.sendMessage(req, http.StatusOK, message{
			title: messages.New("logout.done_title"), text: messages.New("logout.done"),
			link: loginPath + p.afterLogout(req).query(req.Origin), linkText: messages.New("login.again"),
		})
	}
	return logoutPage.render(p, req, http.StatusOK, data)
}

func (p *Portal) submitLogout(req *request) error {
	j := p.afterLogout(req)
	if err := p.logOut(req, j); err != nil {
		return err
	}
	return req.redirect(logoutPath + j.query(req.Origin))
}

func (p *Portal) afterLogout(req *request) journey {
	j := p.journeyOf(req)
	return journey{target: j.target, aimless: j.aimless}
}

func (p *Portal) logOut(req *request, j journey) error {
	if err := p.Logins.Logout(req.r.Context(), p.browser(req, j)); err != nil {
		return err
	}
	for _, cookie := range []site.Cookie{site.SessionCookie, site.LoginCookie, site.CodesCookie} {
		req.ClearCookie(req.w, cookie)
	}
	return nil
}
