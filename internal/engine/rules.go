package engine

import (
	"context"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// mayOpen returns why a user would be kept from a page, whatever they proved, or nil.
func (e *Engine) mayOpen(ctx context.Context, user admission.Applicant, target site.Target) error {
	var rules ruleChain
	if e.config.RulesAt != nil {
		rules = e.config.RulesAt(target)
	}
	user.Service, user.Stage = delegate.Browser, admission.Predicting
	return e.auth.Door.Admit(ctx, user, admission.Application{Name: string(target.Origin), Rule: rules})
}

// ruleChain is the rules that one request meets.
type ruleChain []*gate.Rule

func (rules ruleChain) Check(service delegate.Service, user *session.Session) error {
	for _, rule := range rules {
		if err := rule.Check(service, user); err != nil {
			return err
		}
	}
	return nil
}

// Need is empty, since a prediction does not judge proofs.
func (ruleChain) Need(func() time.Time) session.Need { return session.Need{} }

func (e *Engine) takesTokens(ctx context.Context, user admission.Applicant, origin site.Origin) bool {
	user.Service, user.Stage = delegate.Basic, admission.Predicting
	return e.config.RulesOn != nil && slices.ContainsFunc(e.config.RulesOn(origin), func(rule *gate.Rule) bool {
		return rule.Basic && e.auth.Door.Admit(ctx, user, admission.Application{Name: string(origin), Rule: rule}) == nil
	})
}

func (e *Engine) isAudience(audience string) bool {
	return slices.ContainsFunc(e.allRules(), func(rule *gate.Rule) bool {
		return slices.ContainsFunc(rule.Bearers, func(b gate.Bearer) bool { return b.Provider == "" && b.Audience == audience })
	})
}

// demandedFactors returns the sets of second factors that rules name.
func (e *Engine) demandedFactors() (sets []mfa.Methods) {
	for _, rule := range e.allRules() {
		if rule.Methods != 0 {
			sets = append(sets, rule.Methods)
		}
	}
	return sets
}

func (e *Engine) allRules() (rules []*gate.Rule) {
	if e.config.RulesOn != nil {
		for _, origin := range e.config.Sites.Applications() {
			rules = append(rules, e.config.RulesOn(origin)...)
		}
	}
	return rules
}
