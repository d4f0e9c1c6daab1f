package portal

import (
	"errors"
	"net/http"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

var ownPasswordPage = newPage[form]("own-password.html")

func (p *Portal) showPassword(req *request, current *session.Session) error {
	if err := p.Logins.RequireFreshFactor(req.r.Context(), current); err != nil {
		return err
	}
	return ownPasswordPage.render(p, req, http.StatusOK, form{Username: current.Principal.Username()})
}

func (p *Portal) submitOwnPassword(req *request, current *session.Session) error {
	err := confirmed(req)
	if err == nil {
		var set login.Cookies
		set, err = p.Logins.ChangePassword(req.r.Context(), p.accountBrowser(req), current, req.field("password"), req.field("new_password"))
		p.setCookies(req, set)
	}
	f := form{Username: current.Principal.Username()}
	switch typo, isTypo := errors.AsType[login.InputError](err); {
	case isTypo:
		f.Error = req.words.Render(messages.Recognize(string(typo)))
	case delegate.ReasonOf(err) != "":
		f.Error = req.words.Render(refusalMessage(err, messages.New("password.current_refused")))
	case err != nil:
		return err
	default:
		return req.redirect(accountPath + "?done=password")
	}
	return ownPasswordPage.render(p, req, http.StatusUnprocessableEntity, f)
}
