package portal

import (
	"errors"
	"net/http"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

var factorPage = newPage[mfa.Factor]("factor.html")

func (p *Portal) showFactor(req *request, current *session.Session) error {
	if err := p.SelfService.RequireFresh(req.r.Context(), current); err != nil {
		return err
	}
	security, err := p.SelfService.Security(req.r.Context(), current)
	if err != nil {
		return err
	}
	for _, factor := range security.Factors {
		if factor.ID == req.r.URL.Query().Get("id") {
			return factorPage.render(p, req, http.StatusOK, factor)
		}
	}
	return req.redirect(accountPath)
}

func (p *Portal) submitFactor(req *request, current *session.Session) error {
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
