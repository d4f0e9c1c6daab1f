package oauth

import (
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/secret"
)

func (is *Issuer) serveAuthorize(w http.ResponseWriter, r *http.Request) error {
	values, err := parameters(r)
	if err != nil {
		return err
	}
	a, err := is.newAuthorization(values)
	if err != nil {
		return err
	}
	if r.Method == http.MethodPost {
		// A POST from another site arrives without the session's cookie.
		redirect(w, is.authorizeURI(a))
		return nil
	}
	login, ok, err := is.requireLogin(w, r, a)
	if !ok {
		return err
	}

	ask := a.prompted("consent") && !a.client.SkipConsent
	if !ask && !a.client.SkipConsent {
		granted, err := is.config.Store.Consent(r.Context(), login.User.Subject, a.client.ID)
		if err != nil {
			return err
		}
		// Another app on the device can pose as a public client (RFC 8252, section 8.6).
		ask = a.client.Public && !strings.HasPrefix(a.redirectURI, "https:") ||
			slices.ContainsFunc(a.scopes, func(name string) bool { return !slices.Contains(granted, name) })
	}
	switch {
	case !ask:
		return is.issueCode(w, r, a, login)
	case a.prompted("none"):
		is.sendError(w, r, a, refuse("consent_required", "the user has not agreed to these scopes"))
	default:
		is.config.Host.ShowConsent(w, r, is.consentPage(a, login))
	}
	return nil
}

func (is *Issuer) authorizeURI(a *authorization) string { return is.path + "/authorize?" + a.encode() }

// requireLogin returns the login behind a valid request. Otherwise it answers
// the request itself, or returns an error.
func (is *Issuer) requireLogin(w http.ResponseWriter, r *http.Request, a *authorization) (Login, bool, error) {
	if err := a.parse(is.config.Now()); err != nil {
		is.sendError(w, r, a, err)
		return Login{}, false, nil
	}
	login, err := is.config.Host.CurrentLogin(r, a.since)
	switch {
	case !errors.Is(err, ErrNoLogin):
		return login, err == nil, err
	case a.prompted("none"):
		is.sendError(w, r, a, refuse("login_required", "the user is not logged in"))
	default:
		is.config.Host.AskToLogIn(w, r, a.since, is.authorizeURI(a))
	}
	return Login{}, false, nil
}

func (is *Issuer) consentPage(a *authorization, login Login) ConsentPage {
	return ConsentPage{
		ClientName: a.client.displayName(),
		User:       login.User,
		Scopes:     slices.DeleteFunc(slices.Clone(standardScopes), func(s Scope) bool { return !slices.Contains(a.scopes, s.Name) }),
		Action:     is.path + "/consent",
		Fields:     map[string]string{"request": a.encode(), "subject": login.User.Subject},
	}
}

func (is *Issuer) serveConsent(w http.ResponseWriter, r *http.Request) error {
	if err := new(http.CrossOriginProtection).Check(r); err != nil {
		return &Error{Status: http.StatusForbidden, Code: invalidRequest, Description: "The form was sent from another site."}
	}
	form, err := parameters(r)
	if err != nil {
		return err
	}
	values, err := url.ParseQuery(form.Get("request"))
	if err != nil {
		return refuse(invalidRequest, "The form is damaged.")
	}
	a, err := is.newAuthorization(values)
	if err != nil {
		return err
	}
	login, ok, err := is.requireLogin(w, r, a)
	switch {
	case !ok:
		return err
	case form.Get("subject") != login.User.Subject:
		// Someone else has logged in since the page was shown.
		redirect(w, is.authorizeURI(a))
		return nil
	case form.Get("decision") != "accept":
		is.sendError(w, r, a, refuse("access_denied", "the user declined"))
		return nil
	}
	if err := is.config.Store.AddConsent(r.Context(), login.User.Subject, a.client.ID, a.scopes); err != nil {
		return err
	}
	return is.issueCode(w, r, a, login)
}

func (is *Issuer) issueCode(w http.ResponseWriter, r *http.Request, a *authorization, login Login) error {
	code, now := secret.NewToken(), is.config.Now()
	err := is.config.Store.AddGrant(r.Context(), hash(code), Grant{
		ID: rand.Text(), ClientID: a.client.ID, Subject: login.User.Subject, SessionID: login.SessionID,
		Scopes: a.scopes, AuthTime: login.Time, Methods: login.Methods, Expires: now.Add(codeLife + tokenLife),
		RedirectURI: a.redirectURI, Nonce: a.values.Get("nonce"),
		CodeChallenge: a.values.Get("code_challenge"), CodeExpires: now.Add(codeLife),
	})
	if err != nil {
		return err
	}
	is.sendToClient(w, a, url.Values{"code": {code}})
	return nil
}

func (is *Issuer) sendError(w http.ResponseWriter, r *http.Request, a *authorization, err *Error) {
	public := is.publicError(r, err)
	is.sendToClient(w, a, url.Values{"error": {public.Code}, "error_description": {public.Description}})
}

func (is *Issuer) sendToClient(w http.ResponseWriter, a *authorization, response url.Values) {
	response.Set("iss", is.config.URL) // RFC 9207
	if state := a.values.Get("state"); state != "" {
		response.Set("state", state)
	}
	separator := "?"
	if strings.Contains(a.redirectURI, "?") {
		separator = "&"
	}
	redirect(w, a.redirectURI+separator+response.Encode())
}

// redirect uses 303, so that a browser never repeats a POST (RFC 9700, section 4.12).
func redirect(w http.ResponseWriter, location string) {
	w.Header().Set("Location", location)
	w.WriteHeader(http.StatusSeeOther)
}

func hash(token string) []byte {
	digest := secret.Hash(token)
	return digest[:]
}
