package engine

import (
	"context"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// mayOpen returns why a user would be kept from a page, whatever they proved, or nil.
func (e *Engine) mayOpen(ctx context.Context, user admission.Applicant, target site.Target) error {
	var rules allRules
	if e.config.RulesAt != nil {
		rules = e.config.RulesAt(target)
	}
	user.Service, user.Stage = delegate.Browser, admission.Predicting
	return e.logins.Door.Admit(ctx, user, admission.Application{Name: string(target.Origin), Rule: rules})
}

// allRules are the rules that one request meets.
type allRules []*gate.Rule

func (rules allRules) Check(service delegate.Service, user *session.Session) error {
	for _, rule := range rules {
		if err := rule.Check(service, user); err != nil {
			return err
		}
	}
	return nil
}

// Need is asked of no prediction.
func (allRules) Need(func() time.Time) session.Need { return session.Need{} }

func (e *Engine) takesTokens(ctx context.Context, user admission.Applicant, origin site.Origin) bool {
	user.Service, user.Stage = delegate.Basic, admission.Predicting
	return e.config.RulesOn != nil && slices.ContainsFunc(e.config.RulesOn(origin), func(rule *gate.Rule) bool {
		return rule.Basic && e.logins.Door.Admit(ctx, user, admission.Application{Name: string(origin), Rule: rule}) == nil
	})
}

func (e *Engine) isAudience(audience string) bool {
	return e.anyRule(func(rule *gate.Rule) bool {
		return slices.ContainsFunc(rule.Bearers, func(b gate.Bearer) bool { return b.Provider == "" && b.Audience == audience })
	})
}

func (e *Engine) hasPasskeyOnlyPlace() bool {
	return e.anyRule(func(rule *gate.Rule) bool {
		return rule.Methods.Has(session.Passkey) && !rule.Methods.Has(session.TOTP)
	})
}

func (e *Engine) anyRule(holds func(*gate.Rule) bool) bool {
	return e.config.RulesOn != nil && slices.ContainsFunc(e.config.Sites.Applications(), func(origin site.Origin) bool {
		return slices.ContainsFunc(e.config.RulesOn(origin), holds)
	})
}
