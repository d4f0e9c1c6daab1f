package portal

import (
	"net/http"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

var logoutPage = newPage[struct{ Username string }]("logout.html")

// showLogout only asks: a link or an image on another site must not log anyone out.
func (p *Portal) showLogout(x *exchange) error {
	current, err := p.currentSession(x)
	var data struct{ Username string }
	switch {
	case err != nil:
		// The session could not be checked, but it can still be ended.
	case current != nil:
		data.Username = current.Principal.Username()
	case p.handsOff(x):
		// The login site may have a session that this origin has not been given.
		return x.redirect(string(p.Sites.Login()) + logoutPath + p.afterLogout(x).query(p.Sites.Login()))
	default:
		return messagePage.render(p, x, http.StatusOK, message{
			Title: "You are logged out", Text: "On a shared computer, close the browser too.",
			Link: loginPath + p.afterLogout(x).query(x.Origin), LinkText: "Log in again",
		})
	}
	return logoutPage.render(p, x, http.StatusOK, data)
}

func (p *Portal) submitLogout(x *exchange) error {
	j := p.afterLogout(x)
	if err := p.logOut(x, j); err != nil {
		return err
	}
	return x.redirect(logoutPath + j.query(x.Origin))
}

func (p *Portal) afterLogout(x *exchange) journey {
	j := p.journeyOf(x)
	return journey{target: j.target, aimless: j.aimless}
}

func (p *Portal) logOut(x *exchange, j journey) error {
	if err := p.Logins.Logout(x.r.Context(), p.browser(x, j)); err != nil {
		return err
	}
	for _, cookie := range []site.Cookie{site.SessionCookie, site.LoginCookie, site.CodesCookie} {
		x.ClearCookie(x.w, cookie)
	}
	return nil
}
