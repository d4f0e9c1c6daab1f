package delegate

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"time"
	"unique"
)

// Principal is a user who has logged in. Nothing can change one: it shares no
// memory with what it was made from, and hands out only copies.
//
// A server holds one for every session, so it is kept small.
type Principal struct {
	// texts are the subject, those of [Result.texts] and the time of the last password
	// change, each after its length.
	texts string

	// names are the roles normalised and sorted, the roles as given, and the groups.
	// All users share one copy of each.
	names []unique.Handle[string]
	roles int

	// rare is nil for most users.
	rare *rareFacts
}

type rareFacts struct {
	attributes        map[string][]string
	withheld, unknown []unique.Handle[string]
	otherPhones       []string
}

// texts lists every string of a result, those that are read most often first.
func (r *Result) texts() [17]*string {
	return [...]*string{
		&r.Source, &r.Domain, &r.Username, &r.LoginName, &r.Key, &r.ID, &r.FullName, &r.Email, &r.Comment,
		&r.Phone, &r.PhoneProvider, &r.PhoneOrigin, &r.PhoneRegion, &r.StartApp, &r.StartPath, &r.Password, &r.SourceUsername,
	}
}

// Seal makes an immutable [Principal] of a result. The subject is the caller's own id for
// the account.
func Seal(subject string, result Result) Principal {
	packed := appendText(make([]byte, 0, 512), subject)
	for _, text := range result.texts() {
		packed = appendText(packed, *text)
	}
	if !result.PasswordChanged.IsZero() {
		packed = appendText(packed, strconv.FormatInt(result.PasswordChanged.UnixMilli(), 36))
	}
	p := Principal{texts: string(packed), roles: len(result.Roles)}
	if result.Attributes != nil || len(result.Withheld)+len(result.UnknownRoles)+len(result.OtherPhones) > 0 {
		p.rare = &rareFacts{cloneAttributes(result.Attributes), handlesOf(result.Withheld), handlesOf(result.UnknownRoles), slices.Clone(result.OtherPhones)}
	}

	normalised := make([]string, p.roles)
	for i, role := range result.Roles {
		normalised[i] = NormalizeName(role)
	}
	slices.Sort(normalised)
	p.names = handlesOf(slices.Concat(normalised, result.Roles, result.Groups))
	return p
}

func handlesOf(names []string) []unique.Handle[string] {
	handles := make([]unique.Handle[string], len(names))
	for i, name := range names {
		handles[i] = unique.Make(name)
	}
	return handles
}

func appendText(packed []byte, text string) []byte {
	return append(binary.AppendUvarint(packed, uint64(len(text))), text...)
}

func cutText(packed string) (text, rest string) {
	length, start := binary.Uvarint([]byte(packed[:min(len(packed), binary.MaxVarintLen64)]))
	return packed[start:][:length], packed[start:][length:]
}

func (p Principal) text(index int) (text string) {
	for rest := p.texts; index >= 0; index-- {
		text, rest = cutText(rest)
	}
	return text
}

// Subject returns the account's id.
func (p Principal) Subject() string { return p.text(0) }

// Source returns the name of the backend or hook that accepted the user.
func (p Principal) Source() string { return p.text(1) }

// Domain returns the name of the user's domain.
func (p Principal) Domain() string { return p.text(2) }

// Username returns the name that applications receive.
func (p Principal) Username() string { return p.text(3) }

// FullName returns the name by which people know the user.
func (p Principal) FullName() string { return p.text(7) }

// Email returns the user's address.
func (p Principal) Email() string { return p.text(8) }

// HasRole reports whether the user has a role, in any letter case.
func (p Principal) HasRole(role string) bool {
	_, found := slices.BinarySearchFunc(p.names[:p.roles], NormalizeName(role),
		func(name unique.Handle[string], role string) int { return strings.Compare(name.Value(), role) })
	return found
}

// RolesComplete reports whether the user has no withheld and no unknown roles.
func (p Principal) RolesComplete() bool {
	return p.rare == nil || len(p.rare.withheld)+len(p.rare.unknown) == 0
}

// Properties returns a copy of the user's properties.
func (p Principal) Properties() Properties { return p.Result().Properties }

// Result returns a copy of what was sealed.
func (p Principal) Result() (result Result) {
	_, rest := cutText(p.texts)
	for _, text := range result.texts() {
		*text, rest = cutText(rest)
	}
	result.Roles, result.Groups = valuesOf(p.names[p.roles:2*p.roles]), valuesOf(p.names[2*p.roles:])
	if changed, _ := cutText(rest); changed != "" {
		milli, _ := strconv.ParseInt(changed, 36, 64) // as Seal wrote it
		result.PasswordChanged = time.UnixMilli(milli).UTC()
	}
	if rare := p.rare; rare != nil {
		result.Attributes, result.Withheld, result.UnknownRoles = cloneAttributes(rare.attributes), valuesOf(rare.withheld), valuesOf(rare.unknown)
		result.OtherPhones = slices.Clone(rare.otherPhones)
	}
	return result
}

func valuesOf(names []unique.Handle[string]) []string {
	values := slices.Grow([]string(nil), len(names))
	for _, name := range names {
		values = append(values, name.Value())
	}
	return values
}
