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

// descriptiveAttributes names the attributes that describe a user and play no part in finding them.
type descriptiveAttributes struct {
	phone, phoneProvider, country, comment, startApp, startPath string

	free map[string]string

	usablePhone    func(number, country string) bool
	usableProvider func(provider string) bool
}

func (c *Config) descriptiveAttributes() descriptiveAttributes {
	return descriptiveAttributes{
		phone: cmp.Or(c.PhoneAttribute, "mobile"), phoneProvider: c.PhoneProviderAttribute, country: cmp.Or(c.CountryAttribute, "c"),
		comment: c.CommentAttribute, startApp: c.StartAppAttribute, startPath: c.StartPathAttribute, free: c.Attributes,
		usablePhone: c.UsablePhone, usableProvider: c.UsablePhoneProvider,
	}
}

func (p descriptiveAttributes) byOption() map[string][]string {
	return map[string][]string{
		"phone_attribute":          optional(p.phone),
		"phone_provider_attribute": optional(p.phoneProvider),
		"country_attribute":        optional(p.country),
		"comment_attribute":        optional(p.comment),
		"start_app_attribute":      optional(p.startApp),
		"start_path_attribute":     optional(p.startPath),
		"attribute":                slices.Collect(maps.Values(p.free)),
	}
}

func (p descriptiveAttributes) names() []string {
	return slices.Concat(slices.Collect(maps.Values(p.byOption()))...)
}

var passwordAttributes = []string{"userPassword", "authPassword", "unicodePwd", "sambaNTPassword", "ipaNTHash", "pwdHistory"}

func (p descriptiveAttributes) check() error {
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
		Email:           l.mainAddress(u),
		Comment:         principalValue(u.entry, l.described.comment),
		Phone:           principalValue(u.entry, l.described.phone),
		PhoneProvider:   principalValue(u.entry, l.described.phoneProvider),
		PhoneOrigin:     l.described.phone,
		PhoneRegion:     principalValue(u.entry, l.described.country),
		StartApp:        principalValue(u.entry, l.described.startApp),
		StartPath:       principalValue(u.entry, l.described.startPath),
		Roles:           m.roles,
		Groups:          m.groups,
		UnknownRoles:    m.unknown(),
		PasswordChanged: l.passwordChanged(u.entry),
	}
	if usable := l.described.usablePhone; usable != nil {
		properties.Phone = usableValue(u.entry, l.described.phone, func(number string) bool { return usable(number, properties.PhoneRegion) })
	}
	if usable := l.described.usableProvider; usable != nil {
		properties.PhoneProvider = usableValue(u.entry, l.described.phoneProvider, usable)
	}
	for _, number := range slices.Sorted(slices.Values(u.entry.GetEqualFoldAttributeValues(l.described.phone))) {
		if number != properties.Phone {
			properties.OtherPhones = append(properties.OtherPhones, number)
		}
	}
	for _, attribute := range l.fullName {
		properties.FullName = principalValue(u.entry, attribute)
		if properties.FullName != "" {
			break
		}
	}
	for name, source := range l.described.free {
		if values := valuesAsText(u.entry, source); len(values) > 0 {
			if properties.Attributes == nil {
				properties.Attributes = map[string][]string{}
			}
			properties.Attributes[name] = values
		}
	}
	return properties
}

// usableValue returns an attribute's principal value, unless only others are usable. It then
// returns the first of those in sort order.
func usableValue(entry *ldap.Entry, attribute string, usable func(string) bool) string {
	principal, values := principalValue(entry, attribute), entry.GetEqualFoldAttributeValues(attribute)
	if len(values) < 2 || usable(principal) {
		return principal
	}
	for _, value := range slices.Sorted(slices.Values(values)) {
		if usable(value) {
			return value
		}
	}
	return principal
}

// mainAddress picks one of a user's mail addresses, whatever order the server lists them in. The
// others may be a team's or a predecessor's, so it prefers one that bears the user's own name.
func (l *layout) mainAddress(u *user) string {
	name, surname := fold(l.ownName(u.entry, l.username)), fold(principalValue(u.entry, "sn"))
	rank := func(address string) int {
		local, _, _ := strings.Cut(fold(address), "@")
		switch {
		case address == valueInDN(u.entry, l.email), fold(address) == name:
			return 0
		case local == name:
			return 1
		case surname != "" && strings.Contains(local, surname):
			return 2
		}
		return 3
	}
	addresses := u.entry.GetEqualFoldAttributeValues(l.email)
	if len(addresses) == 0 {
		return ""
	}
	return slices.MinFunc(addresses, func(a, b string) int { return cmp.Or(rank(a)-rank(b), strings.Compare(a, b)) })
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
