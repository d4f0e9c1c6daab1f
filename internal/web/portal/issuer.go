package portal

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// flowCookie ties the fields of a login form to the browser that sent them.
const flowCookie site.Cookie = "flow"

// extensionSlack extends a session further than asked, so that most token refreshes need
// no write to the store. The tokens still expire at their own times.
const extensionSlack = 10 * time.Minute

// IssuerHost gives the issuer the same logins and pages as the gate has.
type IssuerHost struct{ Portal *Portal }

// UseIssuer lets the login and account pages ask the issuer. It is called before
// any request is served.
func (p *Portal) UseIssuer(issuer *oauth.Issuer) { p.issuer = issuer }

type requestKey struct{}

// withRequest prepares a request for an issuer that has an [IssuerHost].
func withRequest(r *http.Request, original *site.Request) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), requestKey{}, original))
}

func issuerRequest(w http.ResponseWriter, r *http.Request) *request {
	return newRequest(w, r, r.Context().Value(requestKey{}).(*site.Request))
}

// Address is for [oauth.Config.Address].
func (IssuerHost) Address(r *http.Request) netip.Addr { return issuerRequest(nil, r).Address }

// needOf sets Since only if the client asked for a recent login, because a need with
// Since also makes a trusted browser give its second factor again.
func needOf(demand oauth.Demand) session.Need {
	need := session.Need{SecondFactor: demand.SecondFactor}
	if demand.Recent {
		need.Since = demand.Since
	}
	return need
}

// CurrentLogin implements [oauth.Host].
func (h IssuerHost) CurrentLogin(r *http.Request, demand oauth.Demand) (oauth.Login, error) {
	current, err := h.Portal.completeSession(issuerRequest(nil, r), needOf(demand))
	if err != nil {
		return oauth.Login{}, orNoLogin(err)
	}
	if current == nil || current.Proof.At.Before(demand.Since) {
		return oauth.Login{}, oauth.ErrNoLogin
	}
	return issuerLogin(current), nil
}

func issuerLogin(s *session.Session) oauth.Login {
	return oauth.Login{
		SessionID: s.ID,
		Proof:     oauth.Proof{Time: s.Proof.At, SecondFactor: len(s.Proof.Factors) > 0, Methods: s.Proof.AMR(), ACR: s.Proof.ACR(), Detail: s.Proof.Detail()},
		User:      issuerUser(s.Principal),
	}
}

func issuerUser(user delegate.Principal) oauth.User {
	p := user.Properties()
	return oauth.User{
		Subject: user.Subject(), Username: p.Username, FullName: p.FullName, Email: p.Email, Phone: p.Phone,
		Groups: p.Roles, Attributes: p.Attributes,
	}
}

func userOf(s *session.Session, err error) (oauth.User, error) {
	if err != nil {
		return oauth.User{}, orNoLogin(err)
	}
	return issuerUser(s.Principal), nil
}

func orNoLogin(err error) error {
	if errors.Is(err, session.ErrNone) || delegate.ReasonOf(err) != "" {
		return oauth.ErrNoLogin
	}
	return err
}

// AskToLogIn implements [oauth.Host].
func (h IssuerHost) AskToLogIn(w http.ResponseWriter, r *http.Request, demand oauth.Demand, returnTo string) {
	req := issuerRequest(w, r)
	dest := destination{target: site.Target{Origin: req.Origin, URI: returnTo}, need: needOf(demand)}
	current, err := h.Portal.currentSession(req)
	tooOld := current != nil && current.Proof.At.Before(demand.Since)
	if tooOld {
		dest.need.Since = demand.Since
	}
	if tooOld && !demand.Recent && h.Portal.providerNamed(current.Principal.Source()) != nil {
		// The user may have just come from there, and should not have to press its button again.
		err = h.Portal.leaveForProvider(req, dest, current.Principal.Source())
	} else if err == nil {
		err = h.Portal.sendToLogin(req, dest)
	}
	if err != nil {
		h.Portal.showError(req, err)
	}
}

// User implements [oauth.Host].
func (h IssuerHost) User(ctx context.Context, sessionID string) (oauth.User, error) {
	return userOf(h.Portal.Sessions.ByID(ctx, sessionID))
}

// LogOut implements [oauth.Host].
func (h IssuerHost) LogOut(w http.ResponseWriter, r *http.Request) error {
	req := issuerRequest(w, r)
	return h.Portal.logOut(req, destination{target: site.Target{Origin: req.Origin}})
}

// Decide implements [oauth.Gatekeeper].
func (h IssuerHost) Decide(ctx context.Context, access oauth.Access) error {
	s, err := h.Portal.Sessions.ByID(ctx, access.SessionID)
	if err != nil {
		return orNoLogin(err)
	}
	err = h.Portal.Door.Admit(ctx,
		admission.Applicant{Session: s, Proof: s.ProofOf(access.Proof.Detail, access.Proof.Time, access.Proof.Methods), Address: access.Address},
		admission.Application{
			Name: audit.ClientPrefix + access.ClientID,
			Rule: admission.ClientRule{Roles: [2][]string{access.Roles, access.CommonRoles}, SecondFactor: access.SecondFactor},
		})
	switch _, lacking := admission.NeedOf(err); {
	case lacking && access.SecondFactor && !access.Proof.SecondFactor:
		return denyClient(messages.English("issuer.needs_second_factor"))
	case lacking:
		return oauth.ErrNoLogin
	case errors.Is(err, admission.ErrLacksClientRole):
		return denyClient(messages.English("issuer.lacks_role"))
	case delegate.MessageOf(err) != "":
		return oauth.Deny(delegate.MessageOf(err))
	case delegate.ReasonOf(err) != "":
		return denyClient(messages.English("issuer.denied"))
	}
	return err
}

// denyClient words a sentence as OAuth's descriptions are, with no capital or full stop.
// The issuer puts them back if it shows the denial on a page.
func denyClient(sentence string) error {
	return oauth.Deny(strings.ToLower(sentence[:1]) + strings.TrimSuffix(sentence[1:], "."))
}

// BrowserTag implements [oauth.BrowserTagger].
func (IssuerHost) BrowserTag(w http.ResponseWriter, r *http.Request) string {
	req := issuerRequest(w, r)
	tag := req.Cookie(flowCookie)
	if !secret.IsToken(tag) {
		tag = secret.NewToken()
		req.SetCookie(w, flowCookie, tag, 0)
	}
	return tag
}

// Detach implements [oauth.SessionKeeper].
func (h IssuerHost) Detach(ctx context.Context, sessionID string, until time.Time) (string, error) {
	s, err := h.Portal.Sessions.ByID(ctx, sessionID)
	if err == nil {
		s, err = h.Portal.Sessions.Fork(ctx, s, until)
	}
	if err != nil {
		return "", orNoLogin(err)
	}
	return s.ID, nil
}

// Renew implements [oauth.SessionKeeper].
func (h IssuerHost) Renew(ctx context.Context, sessionID string, until time.Time) (oauth.User, error) {
	s, err := h.Portal.Sessions.Recheck(ctx, sessionID)
	if err == nil && !until.IsZero() && until.After(s.Expires) {
		err = h.Portal.Sessions.Extend(ctx, sessionID, until.Add(extensionSlack))
	}
	return userOf(s, err)
}

// Release implements [oauth.SessionKeeper].
func (h IssuerHost) Release(ctx context.Context, sessionID string) error {
	return h.Portal.Sessions.EndByID(ctx, sessionID)
}

// CheckPassword implements [oauth.PasswordChecker].
func (h IssuerHost) CheckPassword(r *http.Request, attempt oauth.PasswordAttempt) (oauth.Login, error) {
	opened, err := h.Portal.Direct.ByPassword(r.Context(), login.DirectRequest{
		Request:  firstfactor.Request{HTTP: r, Service: delegate.PasswordGrant, Application: audit.ClientPrefix + attempt.ClientID, Address: h.Address(r)},
		Username: attempt.Username, Password: attempt.Password, OTP: attempt.Code,
		Need: session.Need{SecondFactor: attempt.SecondFactor}, Expires: attempt.Until,
	})
	if _, typo := errors.AsType[messages.InputError](err); typo {
		return oauth.Login{}, oauth.ErrNoLogin
	} else if err != nil {
		return oauth.Login{}, orNoLogin(err)
	}
	return issuerLogin(opened), nil
}

// EndSession implements [oauth.SessionEnder]. It reads the store itself, because a
// logout must not wait for a backend that is down.
func (h IssuerHost) EndSession(ctx context.Context, sessionID string) error {
	ended, err := h.Portal.Sessions.Store.SessionByID(ctx, sessionID)
	if err == nil {
		err = h.Portal.Sessions.EndByID(ctx, sessionID)
	}
	if err != nil {
		return orNoLogin(err)
	}
	event := ended.Event(audit.Logout)
	event.Detail = "asked by an application, with its ID token"
	if req, ok := ctx.Value(requestKey{}).(*site.Request); ok {
		event.Address = req.Address
	}
	h.Portal.Audit.Record(ctx, event)
	return nil
}

var _ interface {
	oauth.Host
	oauth.Gatekeeper
	oauth.BrowserTagger
	oauth.SessionKeeper
	oauth.SessionEnder
	oauth.PasswordChecker
	oauth.Pages
} = IssuerHost{}
