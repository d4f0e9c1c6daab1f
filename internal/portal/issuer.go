package portal

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// IssuerHost gives the issuer the same logins and pages as the gate has.
type IssuerHost struct{ Portal *Portal }

type visitKey struct{}

// WithVisit prepares a request for an issuer that has an [IssuerHost].
func WithVisit(r *http.Request, visit *site.Visit) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), visitKey{}, visit))
}

func issuerExchange(w http.ResponseWriter, r *http.Request) *exchange {
	return &exchange{w, r, r.Context().Value(visitKey{}).(*site.Visit)}
}

// CurrentLogin implements [oauth.Host].
func (h IssuerHost) CurrentLogin(r *http.Request, since time.Time) (oauth.Login, error) {
	current, err := h.Portal.completeSession(issuerExchange(nil, r), session.Need{Since: since})
	if err != nil {
		return oauth.Login{}, err
	}
	if current == nil {
		return oauth.Login{}, oauth.ErrNoLogin
	}
	return oauth.Login{User: issuerUser(current), SessionID: current.ID, Time: current.Proof.At, Methods: current.Proof.AMR()}, nil
}

func issuerUser(s *session.Session) oauth.User {
	p := s.Principal.Properties()
	return oauth.User{Subject: s.Principal.Subject(), Username: p.Username, FullName: p.FullName, Email: p.Email, Groups: p.Roles}
}

// AskToLogIn implements [oauth.Host].
func (h IssuerHost) AskToLogIn(w http.ResponseWriter, r *http.Request, since time.Time, returnTo string) {
	x := issuerExchange(w, r)
	j := journey{target: site.Target{Origin: x.Origin, URI: returnTo}, need: session.Need{Since: since}}
	if err := h.Portal.sendToLogin(x, j); err != nil {
		h.Portal.showError(x, err)
	}
}

// User implements [oauth.Host].
func (h IssuerHost) User(ctx context.Context, sessionID string) (oauth.User, error) {
	found, err := h.Portal.Sessions.ByID(ctx, sessionID)
	if errors.Is(err, session.ErrNone) {
		return oauth.User{}, oauth.ErrNoLogin
	} else if err != nil {
		return oauth.User{}, err
	}
	return issuerUser(found), nil
}

var consentPage = newPage[oauth.ConsentPage]("consent.html")

// ShowConsent implements [oauth.Host].
func (h IssuerHost) ShowConsent(w http.ResponseWriter, r *http.Request, data oauth.ConsentPage) {
	x := issuerExchange(w, r)
	if err := consentPage.render(h.Portal, x, http.StatusOK, data); err != nil {
		h.Portal.showError(x, err)
	}
}

// ShowError implements [oauth.Host].
func (h IssuerHost) ShowError(w http.ResponseWriter, r *http.Request, err *oauth.Error) {
	m := message{Title: "The application’s request was refused", Text: err.Description}
	if err.Status == http.StatusServiceUnavailable {
		m = message{Title: "Unavailable", Text: unavailableText}
	}
	h.Portal.showMessage(issuerExchange(w, r), err.Status, m)
}
