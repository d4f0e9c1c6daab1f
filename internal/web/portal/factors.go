package portal

import (
	"errors"
	"net/http"

	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

var factorPage = newPage[login.Factor]("factor.html")

func (p *Portal) showFactor(x *exchange, current *session.Session) error {
	if err := p.Logins.RequireFresh(x.r.Context(), current); err != nil {
		return err
	}
	security, err := p.Logins.Security(x.r.Context(), current)
	if err != nil {
		return err
	}
	for _, factor := range security.Factors {
		if factor.ID == x.r.URL.Query().Get("id") {
			return factorPage.render(p, x, http.StatusOK, factor)
		}
	}
	return x.redirect(accountPath)
}

func (p *Portal) submitFactor(x *exchange, current *session.Session) error {
	ctx, id, next := x.r.Context(), x.r.URL.Query().Get("id"), accountPath
	err := p.Logins.RequireFresh(ctx, current)
	switch {
	case err != nil:
	case x.r.PostForm.Has("remove"):
		next += "?done=removed"
		err = p.Logins.RemoveFactor(ctx, p.accountBrowser(x), current, id)
	default:
		err = p.Logins.RenameFactor(ctx, current, id, x.field("name"))
	}
	if errors.Is(err, login.ErrOutOfStep) {
		next = accountPath // another tab was quicker
	} else if err != nil {
		return err
	}
	return x.redirect(next)
}
