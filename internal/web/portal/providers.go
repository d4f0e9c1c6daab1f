package portal

import (
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"path"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const (
	// Each provider has a path of its own under this one, so that none can have
	// another's answer sent to it (RFC 9700, section 4.4.2).
	callbackPath = Prefix + "callback"

	providerCookie    site.Cookie = "trip"
	providerLoginLife             = 15 * time.Minute

	// maxProviderCookieBytes keeps the cookie within what browsers store.
	maxProviderCookieBytes = 4000
)

// providerLogin is the state of a login at another provider. It is kept in a sealed cookie, so
// anonymous requests write nothing to the store, and no other browser can finish it.
type providerLogin struct {
	provider.LoginState
	Destination string    `json:"journey"`
	Expires     time.Time `json:"expires"`
}

// loginProviders returns those that have a button.
func (p *Portal) loginProviders() []*provider.Provider {
	return slices.DeleteFunc(slices.Clone(p.Providers), func(other *provider.Provider) bool { return other.ClientID == "" })
}

func (p *Portal) providerNamed(name string) *provider.Provider {
	for _, other := range p.loginProviders() {
		if other.Name == name {
			return other
		}
	}
	return nil
}

func (p *Portal) leaveForProvider(req *request, dest destination, name string) error {
	other := p.providerNamed(name)
	if other == nil {
		return errNotFound
	}
	since := dest.need.Since
	if fresh := p.Now().Add(-session.FreshLife / 2); (dest.adding != "" || dest.linkToken != "") && since.Before(fresh) {
		since = fresh // enrolling a factor needs a recent login
	}
	return p.sendToProvider(req, dest, other, provider.Wish{RedirectURI: string(req.Origin) + callbackPath + "/" + other.Name, Since: since})
}

func (p *Portal) sendToProvider(req *request, dest destination, other *provider.Provider, wish provider.Wish) error {
	link, begun, err := other.LoginURL(req.r.Context(), wish)
	if err != nil {
		p.Logger.ErrorContext(req.r.Context(), "could not reach a provider", "error", err.Error())
		return p.renderStep(req, dest, http.StatusServiceUnavailable, login.Status{}, form{Error: req.words.Text("provider.unreachable", "Provider", other.Label)})
	}
	sealed, err := p.sealProviderLogin(req, begun, dest)
	if len(sealed) > maxProviderCookieBytes {
		dest.target.URI = "/"
		sealed, err = p.sealProviderLogin(req, begun, dest)
	}
	if err != nil {
		return err
	}
	req.SetCookie(req.w, providerCookie, sealed, providerLoginLife)
	return req.redirect(link)
}

func (p *Portal) sealProviderLogin(req *request, begun provider.LoginState, dest destination) (string, error) {
	sealed, err := secret.SealJSON(p.Key.For("trip"), providerLogin{begun, dest.query(req.Origin)[1:], p.Now().Add(providerLoginLife)})
	return base64.RawURLEncoding.EncodeToString(sealed), err
}

func (p *Portal) returnFromProvider(req *request) error {
	var t providerLogin
	if sealed, err := base64.RawURLEncoding.DecodeString(req.Cookie(providerCookie)); err == nil {
		t, _ = secret.OpenJSON[providerLogin](p.Key.For("trip"), sealed) // unreadable counts as expired
	}
	other, answer := p.providerNamed(t.Provider), req.r.URL.Query()
	if other == nil || path.Base(req.r.URL.Path) != other.Name || !p.Now().Before(t.Expires) || !secret.Equal(answer.Get("state"), t.State) {
		m := message{messages.New("provider.expired_title"), messages.New("provider.expired"), loginPath, messages.New("login.again")}
		if !req.HasCookies() {
			m.text = messages.New("provider.expired_without_cookies", "Host", req.Origin.Host())
		}
		return p.sendMessage(req, http.StatusBadRequest, m)
	}
	req.ClearCookie(req.w, providerCookie)
	dest := p.parseDestination(req, t.Destination)
	status, err := p.Logins.SubmitVouched(req.r.Context(), p.requestFor(req, dest), other.Name, func() (provider.Vouched, error) {
		return other.Redeem(req.r.Context(), t.LoginState, answer)
	})
	switch {
	case errors.Is(err, provider.ErrPush):
		t.Push = true
		return p.sendToProvider(req, dest, other, t.Wish)
	case err == nil && status.Step == login.AskFirstFactor && t.Since.Before(status.Since.Add(-session.FreshLife)):
		// The login there is too old for a change to the account, which was not known before.
		p.setCookies(req, status.Set)
		dest.need.Since, t.Since = status.Since, status.Since
		return p.sendToProvider(req, dest, other, t.Wish)
	case err == nil:
		return p.moveOn(req, dest, status)
	}
	m, code := message{unavailableTitle, unavailableText, loginPath + dest.query(req.Origin), messages.New("provider.back")}, http.StatusServiceUnavailable
	if delegate.ReasonOf(err) != "" {
		m.title, code = messages.New("provider.refused_title"), http.StatusUnauthorized
		m.text = refusalMessage(err, messages.New("provider.refused", "Provider", other.Label))
	}
	return p.sendMessage(req, code, m)
}

// logOutAtProvider answers a back-channel logout, which the provider posts to the callback.
func (p *Portal) logOutAtProvider(req *request) error {
	other, ctx := p.providerNamed(path.Base(req.r.URL.Path)), req.r.Context()
	req.w.Header().Set("Cache-Control", "no-store")
	err := p.ProviderLogins.LogOut(ctx, other, req.field("logout_token"), req.Address)
	if err == nil {
		req.w.WriteHeader(http.StatusOK)
		return nil
	}
	p.Logger.WarnContext(ctx, "could not carry out a provider's logout", "provider", other.Name, "error", err.Error())
	status, code := http.StatusBadRequest, "invalid_request"
	if delegate.ReasonOf(err) == "" {
		status, code = http.StatusServiceUnavailable, "temporarily_unavailable"
	}
	req.w.Header().Set("Content-Type", "application/json")
	req.w.WriteHeader(status)
	_, _ = io.WriteString(req.w, `{"error":"`+code+`"}`) // the provider may have gone
	return nil
}
