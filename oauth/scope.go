package oauth

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

const (
	scopeOpenID  = "openid"
	scopeOffline = "offline_access"

	maxScopes     = 64
	maxScopeBytes = 256
	maxAudiences  = 8
)

// Scope is something that a client can ask for.
type Scope struct {
	// Name may be a pattern, as in "patient/*.rs". A star stands for itself or for
	// a run of letters, digits, hyphens and underscores. What matches a pattern may
	// go on with a filter that starts with "?", as in SMART App Launch.
	Name string

	// Description tells the user what the client would get.
	Description string
}

// standardScopes have no Description unless the operator gives one.
var standardScopes = []Scope{
	{Name: scopeOpenID}, {Name: "profile"}, {Name: "email"}, {Name: "phone"}, {Name: "address"}, {Name: "groups"}, {Name: scopeOffline},
}

var standardDescriptions = map[string]messages.Message{
	scopeOpenID:  messages.New("scope.openid"),
	"profile":    messages.New("scope.profile"),
	"email":      messages.New("scope.email"),
	"phone":      messages.New("scope.phone"),
	"address":    messages.New("scope.address"),
	"groups":     messages.New("scope.groups"),
	scopeOffline: messages.New("scope.offline_access"),
}

func scopeNames(scopes []Scope) []string {
	names := make([]string, len(scopes))
	for i, scope := range scopes {
		names[i] = scope.Name
	}
	return names
}

// isScope checks the form in RFC 6749, section 3.3.
func isScope(name string) bool {
	return isWord(name) && len(name) <= maxScopeBytes && !strings.ContainsAny(name, `"\`)
}

func scopeMatches(pattern, name string) bool {
	if pattern == name {
		return true
	}
	if !strings.Contains(pattern, "*") {
		return false
	}
	// The filter is cut first, or "x.cruds?a=.rs" would pass for "*.rs".
	name, _, _ = strings.Cut(name, "?")
	for {
		literal, rest, starred := strings.Cut(pattern, "*")
		if !starred {
			return name == literal
		}
		after, ok := strings.CutPrefix(name, literal)
		name, starred = strings.CutPrefix(after, "*")
		if !starred {
			name = strings.TrimLeftFunc(after, inScopeWord)
		}
		if !ok || name == after {
			return false
		}
		pattern = rest
	}
}

func inScopeWord(r rune) bool {
	return r == '-' || r == '_' || '0' <= r && r <= '9' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
}

func anyScopeMatches(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return scopeMatches(pattern, name) })
}

func (s *settings) settleScopes() error {
	scopes := slices.Clone(standardScopes)
	for i, scope := range s.config.Scopes {
		switch {
		case !isScope(scope.Name):
			return fmt.Errorf("the scope %q must be up to %d ASCII characters, with no spaces, quotes or backslashes", scope.Name, maxScopeBytes)
		case slices.Contains(scopeNames(s.config.Scopes[:i]), scope.Name):
			return fmt.Errorf("the scope %s is defined twice", scope.Name)
		}
		for _, after := range strings.Split(scope.Name, "*")[1:] {
			if strings.Contains(scope.Name, "?") || strings.IndexFunc(after, inScopeWord) == 0 {
				return fmt.Errorf("in the scope %s, a star must end a word, and no filter may follow", scope.Name)
			}
		}
		if standard := slices.Index(scopeNames(standardScopes), scope.Name); standard >= 0 {
			scopes[standard].Description = scope.Description
		} else {
			scopes = append(scopes, scope)
		}
	}
	s.config.Scopes = scopes
	return s.checkScopes(s.config.DefaultScopes)
}

// findScope returns the definition that covers a name: its own, or else a pattern.
func (s *settings) findScope(name string) (Scope, bool) {
	i := slices.IndexFunc(s.config.Scopes, func(scope Scope) bool { return scope.Name == name })
	if i < 0 {
		i = slices.IndexFunc(s.config.Scopes, func(scope Scope) bool { return scopeMatches(scope.Name, name) })
	}
	if i < 0 || !isScope(name) {
		return Scope{}, false
	}
	return s.config.Scopes[i], true
}

func (s *settings) checkScopes(names []string) error {
	for _, name := range names {
		if _, ok := s.findScope(name); !ok {
			return fmt.Errorf("there is no scope %q; the scopes are %s", name, strings.Join(scopeNames(s.config.Scopes), ", "))
		}
	}
	return nil
}

func (s *settings) allowsScope(c *client, name string) bool {
	if _, known := s.findScope(name); !known || len(c.Scopes) > 0 && !anyScopeMatches(c.Scopes, name) {
		return false
	}
	rules := s.config.Registration
	return c.Source != SelfRegistered || rules != nil && anyScopeMatches(rules.Scopes, name)
}

func splitScopes(parameter string) ([]string, error) {
	names := strings.Fields(parameter)
	if len(names) > maxScopes {
		return nil, refuse(invalidScope, "there are more than %d scopes", maxScopes)
	}
	return union(names), nil
}

// requestedScopes reads the scope parameter.
func (s *settings) requestedScopes(c *client, parameter string) ([]string, error) {
	names, err := splitScopes(parameter)
	barred := func(name string) bool { return !s.allowsScope(c, name) }
	switch i := slices.IndexFunc(names, barred); {
	case err != nil:
		return nil, err
	case len(names) == 0 && len(c.DefaultScopes) > 0:
		names = slices.Clone(c.DefaultScopes)
	case len(names) == 0:
		names = slices.Clone(s.config.DefaultScopes)
	case i >= 0 && !s.config.IgnoreUnknownScopes:
		return nil, refuse(invalidScope, "the client %s may not ask for the scope %s", c.ID, names[i])
	}
	return slices.DeleteFunc(names, barred), nil
}

// dropWithdrawn takes from a grant the scopes that its client has lost since.
func (s *settings) dropWithdrawn(d *authorization) {
	d.grant.Scopes = slices.DeleteFunc(slices.Clone(d.grant.Scopes), func(name string) bool {
		return !s.allowsScope(d.client, name) && !slices.Contains(d.grant.FromHooks, name)
	})
}

func (s *settings) allowsAudience(c *client, audience string) bool {
	switch {
	case c.NoAudiences:
		return false
	case c.Source == SelfRegistered:
		return slices.Contains(s.config.Registration.Audiences, audience) && (len(c.Audiences) == 0 || slices.Contains(c.Audiences, audience))
	case audience == c.LaunchURL:
		return true
	case len(c.Audiences) > 0:
		return slices.Contains(c.Audiences, audience)
	}
	return slices.Contains(s.config.Audiences, audience)
}

// lostAudience returns a resource of an authorization that its client may no longer have, or "".
func (s *settings) lostAudience(d *authorization) string {
	for _, audience := range d.grant.Audience {
		if !s.allowsAudience(d.client, audience) {
			return audience
		}
	}
	return ""
}

func namedAudiences(values url.Values) ([]string, error) {
	var named []string
	for _, parameter := range audienceParameters {
		named = append(named, strings.Fields(strings.Join(values[parameter], " "))...)
	}
	if len(named) > maxAudiences {
		return nil, refuse(invalidTarget, "there are more than %d audiences", maxAudiences)
	}
	return union(named), nil
}

// requestedAudience reads the parameters that name resources.
func (s *settings) requestedAudience(c *client, values url.Values) ([]string, error) {
	named, err := namedAudiences(values)
	if err == nil && len(named) == 0 && s.config.RequireAudience {
		return nil, refuse(invalidTarget, "aud or resource must name the resource that the token is for")
	}
	for _, audience := range named {
		if !s.allowsAudience(c, audience) {
			return nil, refuse(invalidTarget, "the client %s may not ask for the resource %s", c.ID, audience)
		}
	}
	return named, err
}
