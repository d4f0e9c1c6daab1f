package oauth

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

// ClaimMapping makes a claim from a user's attribute.
type ClaimMapping struct {
	// Claim may be a standard one, whose usual value then stands only for a user who
	// has none of the attributes. "address.locality" is a member of the claim address.
	Claim string

	// Attributes are tried in order, in any letter case.
	Attributes []string

	// Scope is the one that releases the claim. Default: the claim's standard
	// scope, or else "profile".
	Scope string

	// Type is "string" (the default, and the first value), "list", "number" or
	// "boolean". A value that is not of the type is left out.
	Type string

	// To defaults to the ID token and userinfo.
	To Destination
}

const (
	addressClaim  = "address"
	addressMember = addressClaim + "."
)

// claimRule says under which scope a claim goes where.
type claimRule struct {
	scope string
	to    Destination
}

// standardClaims go into both the ID token and userinfo, because many
// applications read only one of the two.
var standardClaims = map[string]claimRule{
	"name":               {"profile", ToIDToken | ToUserinfo},
	"preferred_username": {"profile", ToIDToken | ToUserinfo},
	"email":              {"email", ToIDToken | ToUserinfo},
	"phone_number":       {"phone", ToIDToken | ToUserinfo},
	"groups":             {"groups", everywhere},
}

var standardScopeOf = map[string]string{"email_verified": "email", "phone_number_verified": "phone", "address": "address"}

func (m ClaimMapping) name() string {
	if strings.HasPrefix(m.Claim, addressMember) {
		return addressClaim
	}
	return m.Claim
}

func (s *settings) settleClaims() error {
	s.claimRules = maps.Clone(standardClaims)
	if s.config.EmailsVerified {
		s.claimRules["email_verified"] = standardClaims["email"]
	}
	for i, m := range s.config.Claims {
		usual := s.claimRules[m.name()]
		rule := claimRule{cmp.Or(m.Scope, usual.scope, standardScopeOf[m.name()], "profile"), cmp.Or(m.To, usual.to, ToIDToken|ToUserinfo)}
		switch err := cmp.Or(s.checkScopes([]string{rule.scope}), among("type", m.Type, "string", "list", "number", "boolean")); {
		case !isWord(m.Claim) || m.Claim == "sub" || m.Claim == "exp" || slices.Contains(protocolClaims, m.Claim):
			return fmt.Errorf("the claim %q is the issuer's own, or is not a name; choose another", m.Claim)
		case m.Claim == addressClaim:
			return fmt.Errorf("the claim address is an object; map its members, such as %sformatted", addressMember)
		case slices.ContainsFunc(s.config.Claims[:i], func(other ClaimMapping) bool { return other.Claim == m.Claim }):
			return fmt.Errorf("the claim %s is mapped twice; list its attributes together", m.Claim)
		case len(m.Attributes) == 0:
			return fmt.Errorf("the claim %s needs an attribute", m.Claim)
		case err != nil:
			return fmt.Errorf("the claim %s: %w", m.Claim, err)
		}
		s.claimRules[m.name()] = rule
	}
	s.addressRules = map[string]claimRule{}
	for _, m := range s.config.Claims {
		if member, nested := strings.CutPrefix(m.Claim, addressMember); nested {
			shared := s.claimRules[addressClaim]
			s.addressRules[member] = claimRule{cmp.Or(m.Scope, shared.scope), cmp.Or(m.To, shared.to)}
		}
	}
	return nil
}

func (m ClaimMapping) valueFor(user *User) any {
	for _, wanted := range m.Attributes {
		for name, values := range user.Attributes {
			if len(values) > 0 && values[0] != "" && strings.EqualFold(name, wanted) {
				return m.convert(values)
			}
		}
	}
	return nil
}

func (m ClaimMapping) convert(values []string) any {
	switch {
	case m.Type == "list" || m.Claim == "groups":
		return values
	case m.Type == "boolean":
		if truth, err := strconv.ParseBool(values[0]); err == nil {
			return truth
		}
	case m.Type == "number":
		if whole, err := strconv.ParseInt(values[0], 10, 64); err == nil {
			return whole
		}
		if number, err := strconv.ParseFloat(values[0], 64); err == nil && !math.IsNaN(number) && !math.IsInf(number, 0) {
			return number
		}
	default:
		return values[0]
	}
	return nil
}

func (s *settings) valuesFor(user *User) claimSet {
	values := claimSet{"groups": append([]string{}, user.Groups...)} // an array even when empty
	for name, text := range map[string]string{
		"name": user.FullName, "preferred_username": user.Username, "email": user.Email, "phone_number": user.Phone,
	} {
		if text != "" {
			values[name] = text
		}
	}
	address := claimSet{}
	for _, m := range s.config.Claims {
		value := m.valueFor(user)
		if member, nested := strings.CutPrefix(m.Claim, addressMember); value != nil && nested {
			address[member], values[addressClaim] = value, address
		} else if value != nil {
			values[m.Claim] = value
		}
	}
	if s.config.EmailsVerified && values["email"] != nil && values["email_verified"] == nil {
		values["email_verified"] = true
	}
	return values
}

// claimsOf returns a grant's claims as they are now. The user is nil for a client's
// own token, and before the login.
func (s *settings) claimsOf(c *client, g *grant, user *User) Claims {
	claims := Claims{edits: g.Claims, base: map[string]claim{
		"iss": {s.config.URL, everywhere},
		"exp": {s.config.Now().Add(s.lifetimes(c).AccessToken).Unix(), everywhere},
	}}
	if g.Type == GrantClientCredentials {
		claims.base["sub"] = claim{c.ID, Nowhere}
		return claims
	}
	var values claimSet
	if user != nil {
		values, claims.base["sub"] = s.valuesFor(user), claim{user.Subject, Nowhere}
	}
	for name, rule := range s.claimRules {
		claims.base[name] = claim{values[name], s.placesOf(c, g, name, rule)}
	}
	if address, ok := claims.base[addressClaim]; ok {
		claims.addressPlaces, address.to = map[string]Destination{}, Nowhere
		for member, rule := range s.addressRules {
			claims.addressPlaces[member] = s.placesOf(c, g, addressClaim, rule)
			address.to |= claims.addressPlaces[member]
		}
		claims.base[addressClaim] = address
	}
	return claims
}

// placesOf returns where a grant's scopes and claims parameter send a claim.
func (s *settings) placesOf(c *client, g *grant, name string, rule claimRule) (to Destination) {
	if anyScopeIs(g.Scopes, rule.scope) {
		to = rule.to
		if c.StrictIDToken && g.Parameters["response_type"] != "id_token" {
			to &^= ToIDToken
		}
	}
	return to | s.requestedPlaces(c, g, name, rule)
}

// requestedPlaces lets the claims parameter stand in for a scope. It never sends a
// claim to a place that the rule leaves out.
func (s *settings) requestedPlaces(c *client, g *grant, name string, rule claimRule) (to Destination) {
	if _, asked := g.Requested.IDToken[name]; asked {
		to |= ToIDToken
	}
	if _, asked := g.Requested.Userinfo[name]; asked {
		to |= ToUserinfo
	}
	if to == Nowhere || !s.allowsScope(c, rule.scope) {
		return Nowhere
	}
	return to & rule.to
}

// rulesOf returns a claim's rule or, for the address, those of its members.
func (s *settings) rulesOf(name string) []claimRule {
	if rule, ok := s.claimRules[name]; ok && name != addressClaim {
		return []claimRule{rule}
	} else if ok {
		return slices.Collect(maps.Values(s.addressRules))
	}
	return nil
}

// anyScopeIs reports whether one of the names is a scope, or matches it as a pattern.
func anyScopeIs(names []string, scope string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return scopeMatches(scope, name) })
}
