package ldapbackend

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// profile names the attributes that describe a user and play no part in finding them.
type profile struct {
	phone, phoneProvider, comment, startApp, startPath string

	free map[string]string
}

func (c *Config) profile() profile {
	return profile{
		phone: cmp.Or(c.PhoneAttribute, "mobile"), phoneProvider: c.PhoneProviderAttribute, comment: c.CommentAttribute,
		startApp: c.StartAppAttribute, startPath: c.StartPathAttribute, free: c.Attributes,
	}
}

func (p profile) byOption() map[string][]string {
	return map[string][]string{
		"phone_attribute":          optional(p.phone),
		"phone_provider_attribute": optional(p.phoneProvider),
		"comment_attribute":        optional(p.comment),
		"start_app_attribute":      optional(p.startApp),
		"start_path_attribute":     optional(p.startPath),
		"attribute":                slices.Collect(maps.Values(p.free)),
	}
}

func (p profile) attributes() []string {
	return slices.Concat(slices.Collect(maps.Values(p.byOption()))...)
}

var passwordAttributes = []string{"userPassword", "authPassword", "unicodePwd", "sambaNTPassword", "ipaNTHash", "pwdHistory"}

func (p profile) check() error {
	if _, unnamed := p.free[""]; unnamed {
		return fmt.Errorf("the attribute filled from %s needs a name", p.free[""])
	}
	for option, names := range p.byOption() {
		if err := checkNames(option, names); err != nil {
			return err
		}
		for _, name := range names {
			if bare, _, _ := strings.Cut(name, ";"); containsFold(passwordAttributes, bare) {
				return fmt.Errorf("%s %s would copy passwords out of the directory; name another attribute", option, name)
			}
		}
	}
	return nil
}

func (l *layout) properties(u *user, m membership) delegate.Properties {
	properties := delegate.Properties{
		ID:              u.id,
		Username:        u.username,
		Email:           u.entry.GetEqualFoldAttributeValue(l.email),
		Comment:         principalValue(u.entry, l.profile.comment),
		Phone:           principalValue(u.entry, l.profile.phone),
		PhoneProvider:   principalValue(u.entry, l.profile.phoneProvider),
		PhoneOrigin:     l.profile.phone,
		StartApp:        principalValue(u.entry, l.profile.startApp),
		StartPath:       principalValue(u.entry, l.profile.startPath),
		Roles:           m.roles,
		Groups:          m.groups,
		UnknownRoles:    m.unknown(),
		PasswordChanged: l.passwordChanged(u.entry),
	}
	for _, attribute := range l.fullName {
		properties.FullName = u.entry.GetEqualFoldAttributeValue(attribute)
		if properties.FullName != "" {
			break
		}
	}
	for name, source := range l.profile.free {
		if values := valuesAsText(u.entry, source); len(values) > 0 {
			if properties.Attributes == nil {
				properties.Attributes = map[string][]string{}
			}
			properties.Attributes[name] = values
		}
	}
	return properties
}

// valuesAsText sorts the values, since replicas need not agree on their order.
func valuesAsText(entry *ldap.Entry, attribute string) []string {
	// Use the first part of a ranged attribute. It already exceeds a pipeline's limit, so
	// the login fails, which is safer than treating the attribute as empty.
	values, _, ranged := rangeOf(entry, attribute, 0)
	if !ranged {
		values = entry.GetEqualFoldAttributeValues(attribute)
	}
	values = slices.Clone(values)
	for i, value := range values {
		if isGUID(attribute) || !utf8.ValidString(value) || strings.ContainsRune(value, 0) {
			values[i] = formatID(attribute, value)
		}
	}
	slices.Sort(values)
	return values
}
