package portal

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/auth/selfservice"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// AccountConfig is what only the account pages work with.
type AccountConfig struct {
	SelfService *selfservice.Service
	Tokens      *accesstoken.Service
	History     History

	// TakesTokens reports whether a user's personal access token could open
	// anything on an origin.
	TakesTokens func(ctx context.Context, user admission.Applicant, origin site.Origin) bool
}

// accountPages are the pages on which users manage their own account.
type accountPages struct {
	*Portal
	AccountConfig
}

func (p accountPages) routeTable() map[string]route {
	return map[string]route{
		accountPath:  {p.asUser(p.showAccount), p.asUser(p.endSessions)},
		passwordPath: {p.asUser(p.showPassword), p.asUser(p.submitOwnPassword)},
		factorPath:   {p.asUser(p.showFactor), p.asUser(p.submitFactor)},
		newTokenPath: {p.asUser(p.showNewToken), p.asUser(p.submitNewToken)},
		newCodesPath: {p.asUser(p.showNewCodes), p.asUser(p.submitNewCodes)},
	}
}

// History is what the account page needs of the store.
type History interface {
	SessionsOf(ctx context.Context, accountID string) ([]session.Session, error)
	LoginsOf(ctx context.Context, accountID string, limit int) ([]audit.Event, error)
}

type profile struct {
	delegate.Properties
	selfservice.Security
	Notice string

	Applications []site.Origin
	AddLinks     []link
	SessionID    string
	Sessions     []session.Session
	Logins       []pastLogin

	HasPassword, CanMakeTokens bool
	Tokens                     []accesstoken.Token
	Consents                   []oauth.Consent
}

type link struct{ Text, URL string }

var accountPage = newPage[profile]("account.html")

// accountNotices are chosen by the query parameter "done". It holds only a key, so a link
// cannot put words of its own on the page.
var accountNotices = map[string]messages.Message{
	"password": messages.New("done.password"),
	"removed":  messages.New("done.removed"),
	"added":    messages.New("done.added"),
	"ended":    messages.New("done.ended"),
	"others":   messages.New("done.others"),
	"revoked":  messages.New("done.revoked"),
	"forgot":   messages.New("done.forgot"),
	"again":    messages.New("done.again"),
}

type userHandler func(req *request, current *session.Session) error

// asUser serves a page to users who are logged in. If the handler returns a
// [*admission.ProofError], the user is sent to log in again and then comes back.
func (p accountPages) asUser(serve userHandler) handler {
	return p.onLoginSite(func(req *request) error {
		back := destination{target: site.Target{Origin: req.Origin, URI: req.r.URL.RequestURI()}}
		current, err := p.completeSession(req, session.Need{})
		if err != nil {
			return err
		}
		if current == nil {
			return p.sendToLogin(req, back)
		}
		err = serve(req, current)
		if stale, ok := errors.AsType[*admission.ProofError](err); ok {
			back.need = stale.Need
			if req.r.URL.Path == accountPath {
				back.target.URI = accountPath + "?done=again"
			}
			return p.sendToLogin(req, back)
		}
		if problem, ok := errors.AsType[messages.InputError](err); ok {
			return p.sendMessage(req, http.StatusUnprocessableEntity, message{messages.New("error.cannot_title"), problem.Message, accountPath, messages.New("account.back")})
		}
		return err
	})
}

func (p accountPages) showAccount(req *request, current *session.Session) error {
	ctx, user := req.r.Context(), current.Principal
	data := profile{Properties: user.Properties(), SessionID: current.ID, Notice: req.words.Render(accountNotices[req.r.URL.Query().Get("done")])}
	data.HasPassword, data.CanMakeTokens = !current.Proof.Passwordless, len(p.tokenApplications(req, current)) > 0
	var errs [5]error
	data.Tokens, errs[3] = p.Tokens.List(ctx, user.Subject())
	data.Consents, errs[4] = p.grantsOf(req, current)
	data.Security, errs[0] = p.SelfService.Security(ctx, current)
	data.Sessions, errs[1] = p.browserSessions(ctx, current)
	data.Logins, errs[2] = p.pastLogins(req, user.Subject())
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	data.Applications = slices.DeleteFunc(p.Sites.Applications(), func(origin site.Origin) bool {
		return p.MayOpen(ctx, admission.InBrowser(current, req.Address), site.Target{Origin: origin, URI: "/"}) != nil
	})
	for i, origin := range data.Applications {
		data.Applications[i] = p.Sites.Served(origin)
	}
	for _, method := range data.Addable.List() {
		dest := destination{target: site.Target{Origin: req.Origin, URI: accountPath + "?done=added"}, adding: method}
		label := method.Kind().Words.Add
		if method == mfa.SMS && data.NewNumber != "" {
			label = messages.New("sms.use_new_number", "Number", data.NewNumber)
		} else if method == mfa.SMS && data.Number != "" {
			label = messages.New("sms.change_number")
		}
		data.AddLinks = append(data.AddLinks, link{req.words.Render(label), loginPath + dest.query(req.Origin)})
	}
	return accountPage.render(p.Portal, req, http.StatusOK, data)
}

func (p accountPages) browserSessions(ctx context.Context, current *session.Session) ([]session.Session, error) {
	sessions, err := p.History.SessionsOf(ctx, current.Principal.Subject())
	return slices.DeleteFunc(p.Sessions.Live(sessions), func(s session.Session) bool { return s.Detached() }), err
}

// endSessions ends all the other sessions, or one session, token, consent or
// trusted browser.
func (p accountPages) endSessions(req *request, current *session.Session) error {
	ctx, accountID := req.r.Context(), current.Principal.Subject()
	if err := p.SelfService.RequireFresh(ctx, current); err != nil {
		return err
	}
	own, err := p.browserSessions(ctx, current)
	event, done := current.Event(audit.SessionsEnded), "revoked"
	switch id := req.field("end"); {
	case err != nil:
	case id == "others":
		event.Detail, done = "all but the present one, by the user", "others"
		var set login.Cookies
		set, err = p.SelfService.EndOtherSessions(ctx, p.accountRequest(req), current)
		p.setCookies(req, set)
	case slices.ContainsFunc(own, func(s session.Session) bool { return s.ID == id }):
		event.Detail, done = "one, by the user", "ended"
		err = p.Sessions.EndByID(ctx, id)
	case req.field("revoke_token") != "":
		err = p.Tokens.Revoke(ctx, p.accountRequest(req).Request, current, req.field("revoke_token"))
	case req.field("revoke_client") != "":
		err = p.revokeGrant(req, current, req.field("revoke_client"))
	case req.field("distrust") != "":
		event.Detail, done = "the trust in one browser, by the user", "forgot"
		err = p.Logins.Trusted.Forget(ctx, accountID, req.field("distrust"))
	default:
		return req.redirect(accountPath) // another tab has already ended it
	}
	if err != nil {
		return err
	}
	event.Address = req.Address
	if event.Detail != "" {
		p.Audit.Record(ctx, event)
	}
	return req.redirect(accountPath + "?done=" + done)
}

func (p accountPages) accountRequest(req *request) login.Request {
	return p.requestFor(req, destination{target: site.Target{Origin: req.Origin}})
}

const recentLogins = 10

// pastLogin is an audit event as its user may see it. A refusal's detail is for
// operators, and is left out.
type pastLogin struct {
	Time        time.Time
	Address     netip.Addr
	Application string
	Refused     bool

	// How is what was proved, or what went wrong.
	How string
}

// refusalWords has only the reasons that users can cause themselves. Others are not shown.
var refusalWords = map[delegate.Reason]messages.Message{
	delegate.InvalidPassword:        messages.New("history.wrong_password"),
	delegate.InvalidCredentials:     messages.New("history.wrong_credentials"),
	delegate.AccountLocked:          messages.New("history.locked"),
	delegate.LoginTimeout:           messages.New("history.timed_out"),
	delegate.LoginAborted:           messages.New("history.aborted"),
	delegate.PasswordChangeRequired: messages.New("history.password_expired"),
}

// proofWords has the parts of [session.Proof.String] that are no method, which a login's audit event holds.
var proofWords = map[string]messages.Message{
	"password":        messages.New("history.password"),
	"no password":     messages.New("history.no_password"),
	"trusted browser": messages.New("history.trusted_browser"),

	firstfactor.OutageMark: messages.New("history.outage_hash"),
}

// describeProof lists what was proved. A part that it does not know stays as it is.
func describeProof(words *messages.Localizer, detail string) (list string) {
	for part := range strings.SplitSeq(detail, ", ") {
		item := cmp.Or(words.Render(proofWords[part]), words.Render(mfa.Method(part).Kind().Words.InHistory), part)
		if list == "" {
			list = item
		} else {
			list = words.Text("common.list", "List", list, "Item", item)
		}
	}
	return list
}

func (p accountPages) pastLogins(req *request, accountID string) ([]pastLogin, error) {
	events, err := p.History.LoginsOf(req.r.Context(), accountID, recentLogins)
	logins := make([]pastLogin, len(events))
	for i, e := range events {
		_, host, _ := strings.Cut(e.Application, "://")
		logins[i] = pastLogin{
			Time: e.Time, Address: e.Address, Application: cmp.Or(host, strings.TrimPrefix(e.Application, audit.ClientPrefix)),
			Refused: e.Kind != audit.Login, How: req.words.Render(refusalWords[e.Reason]),
		}
		if e.Kind == audit.Login {
			logins[i].How = describeProof(req.words, e.Detail)
		}
	}
	return logins, err
}

// grantsOf lists the clients that a user has allowed.
func (p accountPages) grantsOf(req *request, current *session.Session) ([]oauth.Consent, error) {
	if p.issuer == nil {
		return nil, nil
	}
	return p.issuer.Consents(req.r.Context(), current.Principal.Subject())
}

// revokeGrant withdraws a user's consent to a client, with its tokens.
func (p accountPages) revokeGrant(req *request, current *session.Session, clientID string) error {
	grants, err := p.grantsOf(req, current)
	if err != nil || !slices.ContainsFunc(grants, func(c oauth.Consent) bool { return c.Client.ID == clientID }) {
		return err
	}
	if err := p.issuer.RevokeConsent(req.r.Context(), current.Principal.Subject(), clientID); err != nil {
		return err
	}
	event := current.Event(audit.ConsentRevoked)
	event.Application, event.Address = audit.ClientPrefix+clientID, req.Address
	p.Audit.Record(req.r.Context(), event)
	return nil
}
