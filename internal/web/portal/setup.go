package portal

import (
	"context"
	"errors"
	"net/http"
	"net/netip"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Setup creates the first administrator for whoever holds the link in the log.
// A link that does not work, for whatever reason, is [onetime.ErrGone].
type Setup interface {
	CheckSetupToken(ctx context.Context, token string) error
	CreateFirstAdministrator(ctx context.Context, token string, from netip.Addr, details delegate.Properties, password string) error
}

// SetupLink returns the link for a token. With no origin it is only a path.
func SetupLink(origin site.Origin, token string) string {
	return string(origin) + setupPath + "?token=" + token
}

type setupForm struct {
	delegate.Properties
	Error string
}

var setupPage = newPage[setupForm]("setup.html")

func (p *Portal) showSetup(req *request) error {
	if err := p.Setup.CheckSetupToken(req.r.Context(), req.r.URL.Query().Get("token")); err != nil {
		return setupError(err)
	}
	return setupPage.render(p, req, http.StatusOK, setupForm{})
}

func (p *Portal) submitSetup(req *request) error {
	ctx, token := req.r.Context(), req.r.URL.Query().Get("token")
	f := setupForm{Properties: delegate.Properties{Username: req.field("username"), FullName: req.field("full_name"), Email: req.field("email")}}
	err := p.Setup.CheckSetupToken(ctx, token)
	if err == nil && req.field("new_password") != req.field("confirm_password") {
		err = messages.InputError{Message: messages.New("setup.passwords_differ")}
	}
	if err == nil {
		err = p.Setup.CreateFirstAdministrator(ctx, token, req.Address, f.Properties, req.field("new_password"))
	}
	if invalid, ok := errors.AsType[messages.InputError](err); ok {
		f.Error = req.words.Render(invalid.Message)
		return setupPage.render(p, req, http.StatusUnprocessableEntity, f)
	} else if err != nil {
		return setupError(err)
	}
	return req.redirect(loginPath + "?created=1")
}

func setupError(err error) error {
	if errors.Is(err, onetime.ErrGone) {
		return &pageError{http.StatusNotFound, messages.New("setup.gone_title"),
			messages.New("setup.gone")}
	}
	return err
}
