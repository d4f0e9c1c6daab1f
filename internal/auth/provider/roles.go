package provider

import (
	"encoding/json"
	"slices"
	"strings"
	"unicode/utf8"
)

// roles returns those that the claims give, and those of which they say nothing.
//
// Most providers leave out a claim that would be empty. So an absent one means "none"
// only if asked is true: the provider is known to have been asked for all of it.
func (m Mapping) roles(said claims, asked bool) (given, unknown []string) {
	for _, rule := range m.Roles {
		switch {
		case rule.holds(said):
			given = append(given, rule.Roles...)
		case !said.tellsAll(rule.Claim, asked):
			unknown = append(unknown, rule.Roles...)
		}
	}
	return given, slices.DeleteFunc(unknown, func(role string) bool { return slices.Contains(given, role) })
}

// tellsAll reports whether [claims.texts] returns all of a claim's values.
func (c claims) tellsAll(name string, asked bool) bool {
	// OpenID Connect Core, section 5.6.2, which is also how Entra says "too many groups".
	// Entra may have been set to put them in another claim, such as roles.
	elsewhere := c.object("_claim_names")
	tooMany := c.text("hasgroups") == "true"
	value := c.find(name)
	switch {
	case value == nil || string(value) == "null":
		return asked && !tooMany && len(elsewhere) == 0
	case elsewhere[name] != nil, tooMany && name == "groups":
		return false
	}
	return !slices.ContainsFunc(itemsOf(value), isNested) &&
		!slices.ContainsFunc(c.texts(name), func(text string) bool { return strings.ContainsRune(text, utf8.RuneError) })
}

// fill adds a claim that userinfo has and the ID token lacks, for whatever reason.
func (c claims) fill(name string, value json.RawMessage) {
	c[name] = value
	if elsewhere := c.object("_claim_names"); elsewhere[name] != nil {
		delete(elsewhere, name)
		c["_claim_names"], _ = json.Marshal(elsewhere) // it was JSON before
	}
	if name == "groups" {
		delete(c, "hasgroups")
	}
}

// gaveAllScopes reports whether a login had every scope that we ask for. The request
// passes through the browser, where a user can remove the scope for their groups. So a
// scope counts only if the provider names it, or sent its claims.
func (p *Provider) gaveAllScopes(granted string, said claims) bool {
	named := strings.Fields(granted)
	// Google names these two by URLs of its own.
	signs := map[string][]string{"email": {"email"}, "profile": {"name", "given_name", "nickname", "preferred_username"}}
	return !slices.ContainsFunc(p.scopes(), func(scope string) bool {
		return scope != "openid" && scope != offlineAccess && !slices.Contains(named, scope) && !said.hasAny(signs[scope]...)
	})
}
