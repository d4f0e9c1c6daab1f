package portal

import (
	"net/http"
	"net/url"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

var (
	consentPage      = newPage[oauth.ConsentPage]("consent.html")
	devicePage       = newPage[oauth.DevicePage]("device.html")
	clientLogoutPage = newPage[oauth.LogoutPage]("client-logout.html")
)

func showIssuerPage[T any](p *Portal, req *request, pg page[T], status int, data T) {
	if err := pg.render(p, req, status, data); err != nil {
		p.showError(req, err)
	}
}

// ShowConsent implements [oauth.Pages].
func (h IssuerHost) ShowConsent(w http.ResponseWriter, r *http.Request, data oauth.ConsentPage) {
	req := issuerRequest(w, r)
	req.allowImage(data.Client.Logo)
	showIssuerPage(h.Portal, req, consentPage, http.StatusOK, data)
}

// ShowDevice implements [oauth.Pages].
func (h IssuerHost) ShowDevice(w http.ResponseWriter, r *http.Request, data oauth.DevicePage) {
	showIssuerPage(h.Portal, issuerRequest(w, r), devicePage, data.Status, data)
}

// ShowLogout implements [oauth.Pages].
func (h IssuerHost) ShowLogout(w http.ResponseWriter, r *http.Request, data oauth.LogoutPage) {
	showIssuerPage(h.Portal, issuerRequest(w, r), clientLogoutPage, http.StatusOK, data)
}

// ShowMessage implements [oauth.Pages].
func (h IssuerHost) ShowMessage(w http.ResponseWriter, r *http.Request, m oauth.Message) {
	h.Portal.showMessage(issuerRequest(w, r), m.Status, message{title: messages.Verbatim(m.Title), text: messages.Verbatim(m.Text)})
}

// clientBanner is what a login page shows of the client that sent the user.
type clientBanner struct {
	oauth.ClientDisplay

	// Scopes are for a page that takes consent too, with a field decision=accept.
	Scopes    []oauth.Scope
	LoginHint string

	// Cancel is a link that tells the client access_denied.
	Cancel string
}

func (p *Portal) leadsToIssuer(dest destination) bool {
	return p.issuer != nil && dest.target.Origin == p.Sites.Login()
}

// clientOf returns nil unless a destination leads to an authorization or a device's
// request. It lets the page that follows load the client's logo.
func (p *Portal) clientOf(req *request, dest destination) *clientBanner {
	if !p.leadsToIssuer(dest) {
		return nil
	}
	prompt, ok := p.issuer.LoginPrompt(req.r.Context(), dest.target.URI)
	if !ok {
		return nil
	}
	req.allowImage(prompt.Client.Logo)
	return &clientBanner{ClientDisplay: prompt.Client, Scopes: prompt.Scopes, LoginHint: prompt.LoginHint, Cancel: prompt.Cancel}
}

// withLoginFields returns a destination that carries a form's p_* fields, and its
// decision on consent, to the issuer.
func (p *Portal) withLoginFields(dest destination, fields url.Values) destination {
	if p.leadsToIssuer(dest) {
		dest.target.URI = p.issuer.WithLoginFields(dest.target.URI, fields)
	}
	return dest
}
