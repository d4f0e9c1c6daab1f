package delegate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

const (
	maxNameBytes     = 512
	maxPasswordBytes = 1024
	maxTextBytes     = 1024
	maxRoles         = 10_000
	maxOtherPhones   = 16
	maxAttributes    = 100
	maxValues        = 1000 // of all attributes together
	maxYear          = 9999 // the last that JSON can hold
)

// check refuses a malformed name or password before any backend sees it. That matters most
// for an empty password, which many directories accept as an anonymous login.
func (a Attempt) check() error {
	if err := checkName(strings.TrimSpace(a.Username)); err != nil {
		return Refuse(InvalidUsername, "%v", err)
	}
	switch {
	case a.Password == "":
		return Refuse(InvalidCredentials, "the password is empty")
	case len(a.Password) > maxPasswordBytes:
		return Refuse(InvalidCredentials, "the password is longer than %d bytes", maxPasswordBytes)
	case strings.ContainsRune(a.Password, 0):
		// Code written in C would read it as a shorter password, or an empty one.
		return Refuse(InvalidCredentials, "the password holds a NUL character")
	}
	return nil
}

func checkName(name string) error {
	switch {
	case name == "":
		return errors.New("the name is empty")
	case len(name) > maxNameBytes:
		return fmt.Errorf("the name is longer than %d bytes", maxNameBytes)
	case garbled(name), strings.ContainsFunc(name, unicode.IsControl):
		return errors.New("the name holds a control character or is not UTF-8")
	}
	return nil
}

// clean returns the properties in the form that is stored, sharing no memory with the
// backend. A malformed name, id or role is an error and is never repaired, since a
// shortened one could be someone else's.
func (p Properties) clean() (Properties, error) {
	if err := checkName(strings.TrimSpace(p.Username)); err != nil {
		return Properties{}, fmt.Errorf("unusable user name: %w", err)
	}
	p.Username = NormalizeName(p.Username)
	p.ID = cmp.Or(p.ID, p.Username)
	if !storable(p.ID) || garbled(p.ID) {
		return Properties{}, fmt.Errorf("the user's id must be UTF-8 text of at most %d bytes", maxTextBytes)
	}
	var err error
	p.Roles, err = cleanRoles(p.Roles)
	if err != nil {
		return Properties{}, err
	}
	p.UnknownRoles, err = cleanRoles(p.UnknownRoles)
	if err != nil {
		return Properties{}, err
	}
	p.Withheld, err = cleanRoles(p.Withheld)
	if err != nil {
		return Properties{}, err
	}
	// A role that could not be decoded could be any role.
	if slices.Contains(p.UnknownRoles, AnyRole) || slices.ContainsFunc(p.Roles, garbled) {
		p.UnknownRoles = []string{AnyRole}
	}
	p.PasswordChanged = p.PasswordChanged.UTC().Truncate(time.Millisecond)
	if p.PasswordChanged.Year() > maxYear {
		return Properties{}, fmt.Errorf("the time of the last password change is after the year %d", maxYear)
	}
	if p.PasswordChanged.Unix() <= 0 {
		p.PasswordChanged = time.Time{}
	}
	if err := checkAttributes(p.Attributes); err != nil {
		return Properties{}, err
	}
	if p.StartPath != "" && !strings.HasPrefix(p.StartPath, "/") {
		return Properties{}, errors.New("the start path must begin with a slash")
	}
	// Without the bytes that cannot be read, müller@example.com and möller@example.com would be one.
	if !utf8.ValidString(p.Email) {
		return Properties{}, errors.New("the user's email is not UTF-8 text; store it as that in the backend")
	}
	for _, property := range p.descriptions() {
		*property.text = oneLine(*property.text)
	}
	p.Password = ""
	p.OtherPhones = p.OtherPhones[:min(len(p.OtherPhones), maxOtherPhones)]
	p = p.clone()
	for i, number := range p.OtherPhones {
		p.OtherPhones[i] = oneLine(number)
	}
	return p, nil
}

// description is a property that is one line of text.
type description struct {
	name string
	text *string
}

func (p *Properties) descriptions() []description {
	return []description{
		{"full_name", &p.FullName}, {"email", &p.Email}, {"comment", &p.Comment}, {"phone", &p.Phone}, {"phone_provider", &p.PhoneProvider},
		{"phone_origin", &p.PhoneOrigin}, {"phone_region", &p.PhoneRegion}, {"start_app", &p.StartApp}, {"start_path", &p.StartPath},
	}
}

// noteUnreadable adds to the trace each property that will lose bytes in [Properties.clean].
func (p Properties) noteUnreadable(ctx context.Context) {
	for _, property := range p.descriptions() {
		if !utf8.ValidString(*property.text) {
			Note(ctx, property.name, "has bytes that are not UTF-8 and cannot be read; store it as UTF-8 in the backend")
		}
	}
}

func cleanRoles(roles []string) ([]string, error) {
	if len(roles) > maxRoles {
		return nil, fmt.Errorf("the user has %d roles; the limit is %d", len(roles), maxRoles)
	}
	if slices.ContainsFunc(roles, func(role string) bool { return !storable(role) }) {
		return nil, fmt.Errorf("a role must be UTF-8 text of at most %d bytes", maxTextBytes)
	}
	return slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(roles))), func(role string) bool { return role == "" }), nil
}

func checkAttributes(attributes map[string][]string) error {
	values := 0
	for name, all := range attributes {
		values += len(all)
		if name == "" || !storable(name) || slices.ContainsFunc(all, func(value string) bool { return !storable(value) }) {
			return fmt.Errorf("an attribute's name and values must be UTF-8 text of at most %d bytes each", maxTextBytes)
		}
	}
	if len(attributes) > maxAttributes || values > maxValues {
		return fmt.Errorf("a user can have at most %d attributes, with %d values in all", maxAttributes, maxValues)
	}
	return nil
}

func (p Properties) clone() Properties {
	p.Roles, p.Groups, p.Attributes = slices.Clone(p.Roles), slices.Clone(p.Groups), cloneAttributes(p.Attributes)
	p.UnknownRoles, p.Withheld, p.OtherPhones = slices.Clone(p.UnknownRoles), slices.Clone(p.Withheld), slices.Clone(p.OtherPhones)
	return p
}

func cloneAttributes(attributes map[string][]string) map[string][]string {
	attributes = maps.Clone(attributes)
	for name, values := range attributes {
		attributes[name] = slices.Clone(values)
	}
	return attributes
}

func storable(text string) bool {
	return len(text) <= maxTextBytes && utf8.ValidString(text) && !strings.ContainsRune(text, 0)
}

// garbled is true of bytes that are not UTF-8, and of the replacement character that a
// decoder leaves in their place, by which müller and möller would be one.
func garbled(text string) bool { return strings.ContainsRune(text, utf8.RuneError) }

// oneLine makes descriptive text fit for a header.
func oneLine(text string) string {
	text = strings.ToValidUTF8(text[:min(len(text), maxTextBytes)], "")
	return strings.TrimSpace(strings.Join(strings.FieldsFunc(text, unicode.IsControl), " "))
}

// NormalizeName returns the form in which user and role names are compared:
// no surrounding space, lower case, and composed accents.
//
// It also turns "kİm" into kim, although most sources treat those as two people. Accounts
// and rules depend on this form, so check [DistinctName] before giving it to a new user.
func NormalizeName(name string) string {
	return norm.NFC.String(strings.ToLower(strings.TrimSpace(name)))
}

// DistinctName is [NormalizeName], except that a character which would turn into another
// letter or be dropped is escaped as in a URL: "kİm" is k%c4%b0m. For most names the two
// are equal.
func DistinctName(name string) string {
	name = strings.TrimFunc(name, func(r rune) bool { return r < utf8.RuneSelf && unicode.IsSpace(r) })
	start := len(name) - len(strings.TrimLeftFunc(name, unicode.IsSpace))
	end := len(strings.TrimRightFunc(name, unicode.IsSpace))
	var kept strings.Builder
	for i, r := range name {
		if i < start || i >= end || turnsIntoAnother(r) {
			kept.WriteString(url.PathEscape(string(r)))
		} else {
			kept.WriteRune(r)
		}
	}
	return NormalizeName(kept.String())
}

// turnsIntoAnother is true of İ, whose lower case is that of I, and of signs such as
// Kelvin, which compose to a letter.
func turnsIntoAnother(r rune) bool {
	if lower := unicode.ToLower(r); lower != r && unicode.ToUpper(lower) != r {
		return true
	}
	composed := norm.NFC.String(string(r))
	return composed != string(r) && utf8.RuneCountInString(composed) == 1
}

// checkLookAlike refuses a user whose name, once normalised, could be another user's. It
// makes an exception if the account with that name is already theirs.
//
// Giving such a user a distinct name would be unsafe. If the source treats the two
// spellings as one after all, anyone could escape their second factor, or a deny rule, by
// typing the other.
func (p *Pipeline) checkLookAlike(ctx context.Context, asked Result, found Properties) error {
	normalised := NormalizeName(found.Username)
	if DistinctName(found.Username) == normalised {
		return nil
	}
	if name, invalid := p.qualify(asked.Domain, normalised); invalid == nil && p.Holder != nil {
		holder, err := p.Holder(ctx, name)
		if err != nil {
			return err
		}
		// A hook's ids have their domain in front.
		id := cmp.Or(found.ID, normalised)
		same := holder.Source == asked.Source && (holder.ID == id || holder.ID == holder.Domain+`\`+id)
		if same && (found.ID != "" || DistinctName(holder.LoginName) == DistinctName(asked.LoginName)) {
			return nil
		}
	}
	return Refuse(InvalidUsername, "the name %+q would pass for %+q; if they are two people, rename one in %s, and if not, have it return the latter",
		found.Username, normalised, asked.Source)
}
