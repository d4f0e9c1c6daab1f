package gate

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"unique"

	"golang.org/x/net/http/httpguts"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const authorization = "Authorization"

// Fact is what a header tells.
type Fact string

// The facts. A client and its scopes are told for a bearer token.
const (
	User      Fact = "user"
	Name      Fact = "name"
	Email     Fact = "email"
	Roles     Fact = "roles"
	Client    Fact = "client"
	Scopes    Fact = "scopes"
	Attribute Fact = "attribute"
)

// Field is one header.
type Field struct {
	Header    string
	Fact      Fact
	Attribute string
	Encoding  Encoding
}

// Presentation is what one application is told of its callers.
type Presentation struct {
	Fields []Field

	// Separator goes between roles, and between an attribute's values. Default: a comma.
	Separator string

	// OnlyRoles, if set, are the roles to tell of: normalised names, groups' DNs, or
	// prefixes that end in a star. Rules still see them all.
	OnlyRoles []string

	// AssertionHeader, if set, carries a signed JWT for AssertionAudience, or
	// else for the origin.
	AssertionHeader, AssertionAudience string

	// BasicSecret, if set, gives each user a password of their own to send as HTTP Basic.
	BasicSecret string
}

var (
	defaultPresentation = Presentation{Fields: []Field{
		{Header: "Remote-User", Fact: User}, {Header: "Remote-Name", Fact: Name}, {Header: "Remote-Email", Fact: Email},
		{Header: "Remote-Groups", Fact: Roles}, {Header: "Remote-Client", Fact: Client}, {Header: "Remote-Scopes", Fact: Scopes},
	}}
	defaultNames = defaultPresentation.Headers()

	presets = map[string]Presentation{
		"default": defaultPresentation,
		"none":    {},
		"grafana": {Fields: []Field{{Header: "X-Webauth-User", Fact: User}, {Header: "X-Webauth-Email", Fact: Email}, {Header: "X-Webauth-Name", Fact: Name}}},
		"gitea":   {Fields: []Field{{Header: "X-Webauth-User", Fact: User}, {Header: "X-Webauth-Email", Fact: Email}, {Header: "X-Webauth-Fullname", Fact: Name}}},
		"jenkins": {Separator: "|", Fields: []Field{{Header: "X-Forwarded-User", Fact: User}, {Header: "X-Forwarded-Groups", Fact: Roles}}},
		"sonarqube": {Fields: []Field{
			{Header: "X-Forwarded-Login", Fact: User}, {Header: "X-Forwarded-Name", Fact: Name},
			{Header: "X-Forwarded-Email", Fact: Email}, {Header: "X-Forwarded-Groups", Fact: Roles},
		}},
		"oauth2-proxy": {Fields: []Field{
			{Header: "X-Forwarded-User", Fact: User}, {Header: "X-Forwarded-Email", Fact: Email},
			{Header: "X-Forwarded-Groups", Fact: Roles}, {Header: "X-Forwarded-Preferred-Username", Fact: User},
		}},
	}
)

// Preset returns the presentation that a known application expects.
func Preset(name string) (Presentation, error) {
	preset, ok := presets[name]
	if !ok {
		return preset, fmt.Errorf("there is no preset %q; the presets are %s", name, strings.Join(slices.Sorted(maps.Keys(presets)), ", "))
	}
	preset.Fields = slices.Clone(preset.Fields)
	return preset, nil
}

// reservedHeaders steer the request, or are rewritten by proxies.
var reservedHeaders = []string{
	authorization, "Connection", "Content-Length", "Content-Type", "Cookie", "Forwarded", "Host", "Keep-Alive", "Origin", "Te", "Trailer",
	"Transfer-Encoding", "Upgrade", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto",
}

// ParseHeaderName returns the canonical form of a name that can carry an identity.
func ParseHeaderName(name string) (string, error) {
	canonical := http.CanonicalHeaderKey(name)
	if !httpguts.ValidHeaderFieldName(name) || slices.Contains(reservedHeaders, canonical) {
		return "", fmt.Errorf("%q cannot carry an identity; choose a header name such as X-User", name)
	}
	return canonical, nil
}

// Headers lists the headers that the presentation can set.
func (p *Presentation) Headers() []string {
	var names []string
	for _, field := range p.Fields {
		names = append(names, field.Header)
	}
	if p.AssertionHeader != "" {
		names = append(names, p.AssertionHeader)
	}
	if p.BasicSecret != "" {
		names = append(names, authorization)
	}
	return names
}

// SetsAuthorization reports whether the header Authorization is one of them. The
// presentation may be nil.
func (p *Presentation) SetsAuthorization() bool {
	return p != nil && (p.BasicSecret != "" || p.AssertionHeader == authorization)
}

// The places of an identity's values, counted from the end of the fields.
const (
	basicPlace = iota
	assertionPlace
)

// header returns the name for one of an identity's values.
func (p *Presentation) header(place int) string {
	switch place - len(p.Fields) {
	case basicPlace:
		return authorization
	case assertionPlace:
		return p.AssertionHeader
	}
	return p.Fields[place].Header
}

func (p *Presentation) identity(c *Caller) (id Identity, roles []string) {
	var user delegate.Properties
	if c.Session != nil {
		id.user, user = &c.Session.Principal, c.Session.Principal.Properties()
	}
	if len(p.OnlyRoles) > 0 {
		groups := p.namesOfGroups(user.Groups)
		user.Roles = slices.DeleteFunc(user.Roles, func(role string) bool { return !p.tellsOf(role, groups) })
	}
	id.presentation, id.Client = p, c.Client
	id.Roles = unique.Make(join(user.Roles, ",", "")).Value() // colleagues have the same
	texts := map[Fact]string{User: user.Username, Name: user.FullName, Email: user.Email, Client: c.Client, Scopes: strings.Join(c.Scopes, " ")}
	var values []string
	for _, field := range p.Fields {
		value := field.Encoding.encode(texts[field.Fact])
		switch field.Fact {
		case Roles:
			value = join(user.Roles, cmp.Or(p.Separator, ","), field.Encoding)
		case Attribute:
			value = join(user.Attributes[field.Attribute], cmp.Or(p.Separator, ","), field.Encoding)
		}
		if value == id.Roles {
			value = id.Roles // one copy
		}
		values = append(values, value)
	}
	if p.BasicSecret != "" && user.Username != "" {
		// A colon would end the name early, and make it someone else's.
		name := escape(user.Username, func(r rune) bool { return r == ':' })
		credentials := name + ":" + secret.DerivePassword(p.BasicSecret, name)
		values = append(values, "Basic "+base64.StdEncoding.EncodeToString([]byte(credentials)))
	}
	for len(values) > 0 && values[len(values)-1] == "" {
		values = values[:len(values)-1]
	}
	id.values = slices.Clone(values)
	return id, user.Roles
}

// namesOfGroups returns the names of those of a user's groups whose DNs are among OnlyRoles.
func (p *Presentation) namesOfGroups(groups []string) (names []string) {
	if wanted := dn.Keys(p.OnlyRoles...); len(wanted) > 0 {
		for _, group := range groups {
			if slices.Contains(wanted, dn.Key(group)) {
				names = append(names, delegate.NormalizeName(dn.Name(group)))
			}
		}
	}
	return names
}

func (p *Presentation) tellsOf(role string, groups []string) bool {
	role = delegate.NormalizeName(role)
	return slices.Contains(groups, role) || slices.ContainsFunc(p.OnlyRoles, func(pattern string) bool {
		prefix, wild := strings.CutSuffix(pattern, "*")
		return role == pattern || wild && strings.HasPrefix(role, prefix)
	})
}
