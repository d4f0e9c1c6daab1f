package portal

import (
	"net/http"
	"net/url"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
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

func (p *Portal) leadsToIssuer(j journey) bool {
	return p.issuer != nil && j.target.Origin == p.Sites.Login()
}

// clientOf returns nil unless a journey leads to an authorization or a device's
// request. It lets the page that follows load the client's logo.
func (p *Portal) clientOf(req *request, j journey) *clientBanner {
	if !p.leadsToIssuer(j) {
		return nil
	}
	prompt, ok := p.issuer.LoginPrompt(req.r.Context(), j.target.URI)
	if !ok {
		return nil
	}
	req.allowImage(prompt.Client.Logo)
	return &clientBanner{ClientDisplay: prompt.Client, Scopes: prompt.Scopes, LoginHint: prompt.LoginHint, Cancel: prompt.Cancel}
}

// withLoginFields returns a journey that carries a form's p_* fields, and its
// decision on consent, to the issuer.
func (p *Portal) withLoginFields(j journey, fields url.Values) journey {
	if p.leadsToIssuer(j) {
		j.target.URI = p.issuer.WithLoginFields(j.target.URI, fields)
	}
	return j
}

// grantsOf lists the clients that a user has allowed.
func (p *Portal) grantsOf(req *request, current *session.Session) ([]oauth.Consent, error) {
	if p.issuer == nil {
		return nil, nil
	}
	return p.issuer.Consents(req.r.Context(), current.Principal.Subject())
}

// revokeGrant withdraws a user's consent to a client, with its tokens.
func (p *Portal) revokeGrant(req *request, current *session.Session, clientID string) error {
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
