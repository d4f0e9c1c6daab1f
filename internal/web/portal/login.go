package portal

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const browserCookieLife = 365 * 24 * time.Hour

// The same words serve every refusal, so that they say nothing about the account.
var refusedPassword = messages.New("login.refused")

// EnrolmentLink returns the enrolment link for a token, which leads on to adding a
// method if one is given. With no origin it is only a path.
func EnrolmentLink(origin site.Origin, token string, adding mfa.Method) string {
	return string(origin) + loginPath + destination{noTarget: true, linkToken: token, adding: adding, need: session.Need{SecondFactor: true}}.query(origin)
}

// loginRequest marks a login that leads to the console with the service Console, and
// refuses it unless the user may open the console. The target comes from the link, so
// anyone could otherwise use it to avoid what a backend or hook asks of browser logins.
func (p *Portal) loginRequest(req *request, dest destination) login.Request {
	r := p.requestFor(req, dest)
	if opens := p.opensConsole; opens != nil && dest.target.Origin == req.Origin && strings.HasPrefix(dest.target.URI, resumePath) {
		r.Service, r.CheckUser = delegate.Console, func(ctx context.Context, user admission.Applicant) error {
			if opens(ctx, user) {
				return nil
			}
			return &delegate.Refusal{Reason: delegate.NotAuthorized, Detail: "the user may not open the console"}
		}
	}
	return r
}

func (p *Portal) showLogin(req *request) error {
	dest := p.destinationOf(req)
	switch {
	case req.r.URL.Query().Has(unsent):
		p.offerLogin(req, dest, messages.New("error.log_in"))
		return nil
	case p.handsOff(req) && dest.bind != "" && req.Origin.Hostname() == p.Sites.Login().Hostname():
		// The browser was sent to the login site, so sending it there again would loop.
		return &pageError{http.StatusInternalServerError, messages.New("error.unknown_origin_title"),
			messages.New("error.changed_host", "Login", p.Sites.Login(), "Origin", req.Origin)}
	case p.handsOff(req):
		return p.beginHandOff(req, dest)
	}
	if blocked := req.probeCookies(); blocked {
		return p.renderStep(req, dest, http.StatusBadRequest, login.Status{}, form{Error: req.cookieAdvice()})
	}
	status, err := p.Logins.Status(req.r.Context(), p.loginRequest(req, dest))
	if err != nil {
		return err
	}
	if status.Step == login.AskFirstFactor {
		if supplied, err := p.Logins.TryCredentials(req.r.Context(), p.loginRequest(req, dest)); err != nil || supplied.Step != login.AskFirstFactor {
			return p.afterPassword(req, dest, form{}, supplied, err)
		}
	}
	var f form
	if req.r.URL.Query().Has("created") {
		f.Notice = req.words.Text("setup.created")
	} else if req.r.URL.Query().Has("again") && status.Step == login.AskFirstFactor {
		f.Notice = req.words.Text("login.again_to_enrol")
	}
	return p.showStatus(req, dest, http.StatusOK, status, f)
}

// submitLogin picks the step by the form's fields and not by the login's state, since
// an old tab may post a step that the login has already passed.
func (p *Portal) submitLogin(req *request) error {
	dest := p.withLoginFields(p.destinationOf(req), req.r.PostForm)
	ctx, r := req.r.Context(), p.loginRequest(req, dest)
	var status login.Status
	var err error
	switch fields := req.r.PostForm; {
	case fields.Has("cancel"):
		return p.cancelLogin(req, dest)
	case fields.Has("provider"):
		return p.leaveForProvider(req, dest, req.field("provider"))
	case fields.Has("new_password"):
		err = confirmed(req)
		if err == nil {
			status, err = p.Logins.SubmitNewPassword(ctx, r, req.field("new_password"))
		}
	case fields.Has("password") || fields.Has("username"):
		typed := delegate.Credentials{Username: req.field("username"), Password: req.field("password"), Domain: req.field("domain")}
		status, err = p.Logins.SubmitPassword(ctx, r, typed)
		earlier, _ := strconv.ParseUint(req.field("attempts"), 10, 8) // only shown on the page, so it need not be trusted
		return p.afterPassword(req, dest, form{Username: typed.Username, Domain: typed.Domain, Attempts: int(earlier) + 1}, status, err)
	case fields.Has("method"):
		status, err = p.Logins.Choose(ctx, r, mfa.Method(req.field("method")))
	case fields.Has("resend"):
		status, err = p.Logins.Resend(ctx, r)
	case fields.Has("phone"):
		status, err = p.Logins.SubmitNumber(ctx, r, req.field("phone"))
	case fields.Has("credential") && req.field("credential") == "" && !fields.Has("code"):
		err = messages.InputError{Message: messages.New("passkey.script_blocked")}
	case fields.Has("code") || fields.Has("credential"):
		status, err = p.Logins.SubmitAnswer(ctx, r, login.Answer{
			Answer: verifier.Answer{Code: req.field("code"), Credential: req.field("credential")},
			Name:   req.field("name"), Trust: fields.Has("trust"),
		})
	default:
		err = login.ErrOutOfStep
	}
	return p.afterStep(req, dest, status, err)
}

func confirmed(req *request) error {
	if req.field("new_password") != req.field("confirm_password") {
		return messages.InputError{Message: messages.New("password.differ")}
	}
	return nil
}

func (p *Portal) afterPassword(req *request, dest destination, f form, status login.Status, err error) error {
	switch {
	case err == nil:
		return p.moveOn(req, dest, status)
	case delegate.ReasonOf(err) != "":
		f.Error = req.words.Render(refusalMessage(err, refusedPassword))
		return p.renderStep(req, dest, http.StatusUnauthorized, login.Status{}, f)
	}
	f.Error = req.words.Render(unavailableText)
	return p.renderStep(req, dest, http.StatusServiceUnavailable, login.Status{}, f)
}

// afterStep moves on, or shows whatever the login is now waiting for with what
// went wrong.
func (p *Portal) afterStep(req *request, dest destination, status login.Status, failure error) error {
	if failure == nil {
		return p.moveOn(req, dest, status)
	}
	status, err := p.Logins.Status(req.r.Context(), p.loginRequest(req, dest))
	if err != nil {
		return err
	}
	f, code := form{Phone: req.field("phone")}, http.StatusUnauthorized
	switch typo, isTypo := errors.AsType[messages.InputError](failure); {
	case isTypo:
		f.Error, code = req.words.Render(typo.Message), http.StatusUnprocessableEntity
	case errors.Is(failure, login.ErrStartOver):
		f.Notice, code = req.words.Text("password.changed"), http.StatusOK
	case errors.Is(failure, login.ErrOutOfStep):
		f.Notice = req.words.Text("step.expired")
	case delegate.ReasonOf(failure) != "":
		f.Error = req.words.Render(refusalMessage(failure, refusalAt(status)))
	default:
		f.Error, code = req.words.Render(unavailableText), http.StatusServiceUnavailable
	}
	return p.showStatus(req, dest, code, status, f)
}

func refusalAt(status login.Status) messages.Message {
	switch status.Step {
	case login.AskSecondFactor:
		return status.Method.Kind().Words.Refused
	case login.AskEnrolment:
		return status.Method.Kind().Words.EnrolmentRefused
	case login.AskNewPassword:
		return messages.New("step.code_refused")
	}
	return messages.New("login.not_finished")
}

func (p *Portal) cancelLogin(req *request, dest destination) error {
	if dest.adding != "" {
		if err := p.Logins.Cancel(req.r.Context(), p.loginRequest(req, dest)); err != nil {
			return err
		}
		return req.redirect(accountPath)
	}
	// A session that lacks a factor would only be asked for it again.
	if err := p.logOut(req, dest); err != nil {
		return err
	}
	return req.redirect(loginPath + dest.query(req.Origin))
}

// moveOn redirects after a successful step, so that reloading the page does not repeat it.
func (p *Portal) moveOn(req *request, dest destination, status login.Status) error {
	p.setCookies(req, status.Set)
	again := ""
	if status.Since.After(dest.need.Since) {
		dest.need.Since, again = status.Since, "&again"
	}
	if req.needsCookieCheck() {
		return req.redirect(loginPath + dest.query(req.Origin) + "&" + cookieCheck)
	}
	if status.Step != login.Done {
		return req.redirect(loginPath + dest.query(req.Origin) + again)
	}
	dest.adding, dest.linkToken = "", ""
	if status.RecoveryCodes != nil {
		return p.offerCodes(req, dest, status.Session, status.RecoveryCodes)
	}
	return p.arrive(req, dest, status.Session)
}

func (p *Portal) setCookies(req *request, values login.Cookies) {
	set := func(cookie site.Cookie, value string, life time.Duration) {
		if value != "" {
			req.SetCookie(req.w, cookie, value, life)
		}
	}
	set(site.SessionCookie, values.Session, 0)
	set(site.LoginCookie, values.Login, 0)
	set(site.BrowserCookie, values.Browser, browserCookieLife)
	set(site.TrustCookie, values.Trust, p.Logins.Trusted.Life)
	if values.Session != "" {
		req.ClearCookie(req.w, site.LoginCookie)
	}
}

// A browser that blocks cookies would get the login page again and again, with no
// explanation. So a login that was posted without any of our cookies is redirected to
// the login page, which checks that the new cookies were kept. The login page sets the
// probe cookie only so that ordinary browsers skip that redirect.
const probeCookie site.Cookie = "probe"

const cookieCheck = "cookie_check"

// needsCookieCheck is false for scripts, which may not follow a redirect.
func (req *request) needsCookieCheck() bool { return !req.HasCookies() && site.WantsPage(req.r) }

// probeCookies reports whether the browser has just dropped the cookies of a login.
func (req *request) probeCookies() (blocked bool) {
	if req.HasCookies() {
		return false
	}
	req.SetCookie(req.w, probeCookie, "cookies-are-kept", 0)
	return req.r.URL.Query().Has(cookieCheck)
}

func (req *request) cookieAdvice() string {
	return req.words.Text("login.cookies_blocked", "Host", req.Origin.Host())
}

var logoutPage = newPage[struct{ Username string }]("logout.html")

// showLogout asks for confirmation, since a link or an image on another site must not
// log anyone out.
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
	dest := p.afterLogout(req)
	if err := p.logOut(req, dest); err != nil {
		return err
	}
	return req.redirect(logoutPath + dest.query(req.Origin))
}

func (p *Portal) afterLogout(req *request) destination {
	dest := p.destinationOf(req)
	return destination{target: dest.target, noTarget: dest.noTarget}
}

func (p *Portal) logOut(req *request, dest destination) error {
	if err := p.Logins.Logout(req.r.Context(), p.requestFor(req, dest)); err != nil {
		return err
	}
	for _, cookie := range []site.Cookie{site.SessionCookie, site.LoginCookie, site.CodesCookie} {
		req.ClearCookie(req.w, cookie)
	}
	return nil
}
