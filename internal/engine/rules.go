package engine

import (
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/gate"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

// mayOpen returns why the rules would keep a user from a page, or nil.
func (e *Engine) mayOpen(user delegate.Principal, target site.Target) error {
	if e.config.RulesAt == nil {
		return nil
	}
	for _, rule := range e.config.RulesAt(target) {
		if err := rule.Check(delegate.Browser, &user); err != nil {
			return err
		}
	}
	return nil
}

func (e *Engine) takesTokens(user delegate.Principal, origin site.Origin) bool {
	return e.config.RulesOn != nil && e.logins.Policy.CheckService(delegate.Basic) == nil &&
		slices.ContainsFunc(e.config.RulesOn(origin), func(rule *gate.Rule) bool { return rule.Basic && rule.Check(delegate.Basic, &user) == nil })
}

func (e *Engine) isAudience(audience string) bool {
	names := func(rule *gate.Rule) bool {
		return slices.ContainsFunc(rule.Bearers, func(b gate.Bearer) bool { return b.Provider == "" && b.Audience == audience })
	}
	return e.config.RulesOn != nil && slices.ContainsFunc(e.config.Sites.Applications(), func(origin site.Origin) bool {
		return slices.ContainsFunc(e.config.RulesOn(origin), names)
	})
}
