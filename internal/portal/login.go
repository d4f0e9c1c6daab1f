package portal

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/login"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

const browserCookieLife = 365 * 24 * time.Hour

// The same words serve every refusal, so that they say nothing about the account.
const (
	refusedPassword = "That name and password were not accepted. After several failed tries you must wait a while before the next."
	refusedCode     = "That code was not accepted. Each code works once, so wait for a new one. After several failed tries you must wait longer."
	refusedEnrol    = "That code does not match. Enter the one that the app shows now, and check that your phone sets its clock automatically."
)

// form is the data of every step's page. The forms have no action: posting to
// the page's own address is what carries a URL's fragment through the login.
type form struct {
	Username    string
	Destination string
	Error       string
	Notice      string

	Enrolment enrolment
}

var stepPages = map[login.Step]page[form]{
	login.AskPassword:    newPage[form]("password.html"),
	login.AskCode:        newPage[form]("code.html"),
	login.AskNewPassword: newPage[form]("new-password.html"),
	login.AskEnrolment:   newPage[form]("enrol.html"),
}

func (p *Portal) showLogin(x *exchange) error {
	j := p.journeyOf(x)
	if p.handsOff(x) {
		return p.beginHandOff(x, j)
	}
	var f form
	if x.r.URL.Query().Has("created") {
		f.Notice = "The administrator has been created. Log in to continue."
	}
	return p.showStep(x, j, http.StatusOK, f)
}

// showStep shows whatever the login is waiting for, or moves on if that is nothing.
func (p *Portal) showStep(x *exchange, j journey, code int, f form) error {
	status, err := p.Logins.Status(x.r.Context(), j.browser(x))
	if err != nil {
		return err
	}
	setCookies(x, status)
	if status.Step == login.Done {
		return p.arrive(x, j, status.Session)
	}
	f.Username = cmp.Or(status.Username, f.Username)
	if status.Step == login.AskPassword && status.Username != "" && f.Error == "" {
		f.Notice = cmp.Or(f.Notice, "Enter your password again to continue.")
	}
	if status.Step == login.AskEnrolment {
		if f.Enrolment, err = newEnrolment(status.Enrolment, p.Name, status.Username); err != nil {
			return err
		}
	}
	if f.Error == refusedCode && status.Step == login.AskEnrolment {
		f.Error = refusedEnrol
	}
	return p.renderStep(x, j, code, status.Step, f)
}

func (p *Portal) renderStep(x *exchange, j journey, code int, step login.Step, f form) error {
	if j.target.Origin != p.Sites.Login() {
		f.Destination = j.target.Origin.Host()
	}
	return stepPages[step].render(p, x, code, f)
}

// submitLogin tells the step from the fields, since an old tab may post one that
// the login has left behind.
func (p *Portal) submitLogin(x *exchange) error {
	j := p.journeyOf(x)
	switch fields := x.r.PostForm; {
	case fields.Has("cancel"):
		return p.cancelLogin(x, j)
	case fields.Has("new_password"):
		return p.submitNewPassword(x, j)
	case fields.Has("code") && !fields.Has("password"):
		status, err := p.Logins.SubmitCode(x.r.Context(), j.browser(x), x.field("code"))
		return p.afterStep(x, j, status, err, refusedCode)
	}
	return p.submitPassword(x, j)
}

func (p *Portal) submitPassword(x *exchange, j journey) error {
	f := form{Username: x.field("username")}
	status, err := p.Logins.SubmitPassword(x.r.Context(), j.browser(x), f.Username, x.field("password"))
	switch {
	case err == nil:
		return p.moveOn(x, j, status)
	case delegate.ReasonOf(err) != "":
		f.Error = refusedPassword
		return p.renderStep(x, j, http.StatusUnauthorized, login.AskPassword, f)
	}
	f.Error = unavailableText
	return p.renderStep(x, j, http.StatusServiceUnavailable, login.AskPassword, f)
}

func (p *Portal) submitNewPassword(x *exchange, j journey) error {
	if x.field("new_password") != x.field("confirm_password") {
		return p.showStep(x, j, http.StatusUnprocessableEntity, form{Error: "The two passwords differ. Type the new one twice."})
	}
	status, err := p.Logins.SubmitNewPassword(x.r.Context(), j.browser(x), x.field("new_password"))
	if policy, ok := errors.AsType[*delegate.PolicyError](err); ok {
		return p.showStep(x, j, http.StatusUnprocessableEntity, form{Error: policy.Message})
	}
	if errors.Is(err, login.ErrStartOver) {
		return p.showStep(x, j, http.StatusOK, form{Notice: "Your password has been changed. Log in with the new one."})
	}
	return p.afterStep(x, j, status, err, "Your password could not be changed. Log in again.")
}

func (p *Portal) afterStep(x *exchange, j journey, status login.Status, err error, refused string) error {
	switch {
	case err == nil:
		return p.moveOn(x, j, status)
	case errors.Is(err, login.ErrOutOfStep):
		return p.showStep(x, j, http.StatusUnauthorized, form{Notice: "That page had expired. Carry on from here."})
	case delegate.ReasonOf(err) != "":
		return p.showStep(x, j, http.StatusUnauthorized, form{Error: refused})
	}
	return p.showStep(x, j, http.StatusServiceUnavailable, form{Error: unavailableText})
}

// cancelLogin also logs out: a session that lacks a factor would only be asked
// for it again.
func (p *Portal) cancelLogin(x *exchange, j journey) error {
	if err := p.logOut(x, j); err != nil {
		return err
	}
	return x.redirect(loginPath + j.query(x.Origin))
}

// moveOn redirects after every step, so that a reload repeats none.
func (p *Portal) moveOn(x *exchange, j journey, status login.Status) error {
	setCookies(x, status)
	switch {
	case status.Step != login.Done:
		return x.redirect(loginPath + j.query(x.Origin))
	case status.RecoveryCodes != nil:
		return p.offerCodes(x, j, status)
	}
	return p.arrive(x, j, status.Session)
}

func setCookies(x *exchange, status login.Status) {
	if status.Set.Session != "" {
		x.SetCookie(x.w, site.SessionCookie, status.Set.Session, 0)
		x.ClearCookie(x.w, site.LoginCookie)
	}
	if status.Set.Login != "" {
		x.SetCookie(x.w, site.LoginCookie, status.Set.Login, 0)
	}
	if status.Set.Browser != "" {
		x.SetCookie(x.w, site.BrowserCookie, status.Set.Browser, browserCookieLife)
	}
}
