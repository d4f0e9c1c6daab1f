package portal

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

var ownPasswordPage = newPage[form]("own-password.html")

func (p accountPages) showPassword(req *request, current *session.Session) error {
	if !p.SelfService.FirstFactor.Pipeline.MayChangePassword(current.Principal.Source()) {
		return messages.InputError{Message: messages.New("password.cannot_change")}
	}
	if err := p.SelfService.RequireFreshFactor(req.r.Context(), current); err != nil {
		return err
	}
	return ownPasswordPage.render(p.Portal, req, http.StatusOK, form{Username: current.Principal.Username()})
}

func (p accountPages) submitOwnPassword(req *request, current *session.Session) error {
	err := confirmed(req)
	if err == nil {
		var set login.Cookies
		set, err = p.SelfService.ChangePassword(req.r.Context(), p.accountRequest(req), current, req.field("password"), req.field("new_password"))
		p.setCookies(req, set)
	}
	f := form{Username: current.Principal.Username()}
	switch typo, isTypo := errors.AsType[messages.InputError](err); {
	case isTypo:
		f.Error = req.words.Render(typo.Message)
	case delegate.ReasonOf(err) != "":
		f.Error = req.words.Render(refusalMessage(err, messages.New("password.current_refused")))
	case err != nil:
		return err
	default:
		return req.redirect(accountPath + "?done=password")
	}
	return ownPasswordPage.render(p.Portal, req, http.StatusUnprocessableEntity, f)
}

type tokenForm struct {
	Name, Username, Error string
	Days                  uint64
	Applications, Chosen  []site.Origin

	// Token is set once it has been made.
	Token string
}

// Ticks reports whether an application's box is ticked.
func (f tokenForm) Ticks(origin site.Origin) bool {
	return len(f.Applications) == 1 || slices.Contains(f.Chosen, origin)
}

var tokenPage = newPage[tokenForm]("token.html")

// tokenApplications returns the applications for which a user can make a token. Without
// a login site that is only this origin, or a script on it could get a token for another.
func (p accountPages) tokenApplications(req *request, current *session.Session) []site.Origin {
	if p.providerNamed(current.Principal.Source()) != nil {
		return nil // a provider does not tell us when it removes an account
	}
	origins := []site.Origin{req.Origin}
	if req.Origin == p.Sites.Login() {
		origins = p.Sites.Applications()
	}
	return slices.DeleteFunc(origins, func(origin site.Origin) bool {
		return !p.TakesTokens(req.r.Context(), admission.InBrowser(current, req.Address), origin)
	})
}

func (p accountPages) showNewToken(req *request, current *session.Session) error {
	f := tokenForm{Days: 30, Applications: p.tokenApplications(req, current)}
	if len(f.Applications) == 0 {
		return messages.InputError{Message: messages.New("token.no_application")}
	}
	if err := p.Tokens.CheckCreate(req.r.Context(), current); err != nil {
		return err
	}
	return tokenPage.render(p.Portal, req, http.StatusOK, f)
}

func (p accountPages) submitNewToken(req *request, current *session.Session) error {
	f := tokenForm{Name: req.field("name"), Username: current.Principal.Username(), Applications: p.tokenApplications(req, current)}
	f.Chosen = slices.DeleteFunc(slices.Clone(f.Applications), func(origin site.Origin) bool {
		return !slices.Contains(req.r.PostForm["application"], string(origin))
	})
	f.Days, _ = strconv.ParseUint(req.field("days"), 10, 16) // CreateAccessToken refuses zero and too many days
	var err error
	f.Token, err = p.Tokens.Create(req.r.Context(), p.accountRequest(req).Request, current, accesstoken.Spec{
		Name: f.Name, Origins: f.Chosen, Life: time.Duration(f.Days) * 24 * time.Hour, //nolint:gosec // 16 bits fit.
	})
	if problem, ok := errors.AsType[messages.InputError](err); ok {
		f.Error = req.words.Render(problem.Message)
		return tokenPage.render(p.Portal, req, http.StatusUnprocessableEntity, f)
	} else if err != nil {
		return err
	}
	return tokenPage.render(p.Portal, req, http.StatusOK, f)
}

var newCodesPage = newPage[struct{}]("new-codes.html")

func (p accountPages) showNewCodes(req *request, current *session.Session) error {
	if err := p.SelfService.RequireFresh(req.r.Context(), current); err != nil {
		return err
	}
	return newCodesPage.render(p.Portal, req, http.StatusOK, struct{}{})
}

func (p accountPages) submitNewCodes(req *request, current *session.Session) error {
	if !req.r.PostForm.Has("replace") {
		return req.redirect(newCodesPath)
	}
	codes, err := p.SelfService.ReplaceRecoveryCodes(req.r.Context(), p.accountRequest(req), current)
	if err != nil {
		return err
	}
	return p.offerCodes(req, destination{target: site.Target{Origin: req.Origin, URI: accountPath}}, current, codes)
}

var factorPage = newPage[mfa.Factor]("factor.html")

func (p accountPages) showFactor(req *request, current *session.Session) error {
	if err := p.SelfService.RequireFresh(req.r.Context(), current); err != nil {
		return err
	}
	security, err := p.SelfService.Security(req.r.Context(), current)
	if err != nil {
		return err
	}
	for _, factor := range security.Factors {
		if factor.ID == req.r.URL.Query().Get("id") {
			return factorPage.render(p.Portal, req, http.StatusOK, factor)
		}
	}
	return req.redirect(accountPath)
}

func (p accountPages) submitFactor(req *request, current *session.Session) error {
	ctx, id, next := req.r.Context(), req.r.URL.Query().Get("id"), accountPath
	err := p.SelfService.RequireFresh(ctx, current)
	switch {
	case err != nil:
	case req.r.PostForm.Has("remove"):
		next += "?done=removed"
		err = p.SelfService.RemoveFactor(ctx, p.accountRequest(req), current, id)
	default:
		err = p.SelfService.RenameFactor(ctx, current, id, req.field("name"))
	}
	if errors.Is(err, mfa.ErrChanged) {
		next = accountPath // another tab was quicker
	} else if err != nil {
		return err
	}
	return req.redirect(next)
}
