package ldapbackend

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-ldap/ldap/v3"
	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// maxMatches caps the entries that a search for one user may bring back.
const maxMatches = 50

// user is an entry that may log in.
type user struct {
	entry *ldap.Entry
	dn    dn

	// Set by identify.
	id, username string

	// sharesName is set if an entry that is no longer in force has the same user name.
	sharesName bool
}

// mayBeUser is false of the empty DN too, which would bind as nobody, with success on some servers.
func (l *layout) mayBeUser(u *user) bool {
	return len(u.dn) > 0 && u.dn.within(l.base.dn) && (l.isCopy == nil || !l.isCopy(u, l.base.dn))
}

func (l *layout) searchUsers(ctx context.Context, s searcher, filter string) ([]*user, error) {
	request := subtreeRequest(l.base.text, filter, l.userAttributes)
	request.SizeLimit = maxMatches
	entries, err := s.search(ctx, request)
	if code, _ := resultOf(err); code == ldap.LDAPResultSizeLimitExceeded || len(entries) > maxMatches {
		return nil, delegate.Refuse(delegate.InvalidUsername, "the name matches too many entries")
	}
	if err != nil {
		return nil, searchError(err, l.base.text, "base_dn")
	}
	var users []*user
	for _, entry := range entries {
		name, err := parseDN(entry.DN)
		if err != nil {
			return nil, err
		}
		if u := (&user{entry: entry, dn: name}); l.mayBeUser(u) {
			users = append(users, u)
		}
	}
	return users, nil
}

// match returns the one user that the highest-priority term matches, and that term. An entry
// that is not in force gives way to one that is, so that former staff keep nobody out.
func (l *layout) match(ctx context.Context, s searcher, filter string, terms []term) (*user, term, error) {
	unknown := delegate.Refuse(delegate.UnknownUser, "no user has that name")
	if len(terms) == 0 {
		return nil, term{}, unknown
	}
	users, err := l.searchUsers(ctx, s, allOf(filter, filterFor(terms)))
	crowded := delegate.ReasonOf(err) == delegate.InvalidUsername
	if err != nil && !crowded {
		return nil, term{}, err
	}
	var former []*user // the matches of formerTerm
	var formerTerm term
	for _, t := range terms {
		if crowded {
			// Too many entries matched some term. Search for each term alone, so that many
			// matches of a later term cannot hide the match of an earlier one.
			users, err = l.searchUsers(ctx, s, allOf(filter, filterFor([]term{t})))
			if err != nil {
				return nil, t, err
			}
		}
		matching := slices.DeleteFunc(slices.Clone(users), func(u *user) bool { return !l.matches(t, u) })
		live := slices.DeleteFunc(slices.Clone(matching), l.isFormer)
		if len(live) > 0 {
			live[0].sharesName = t.own && len(matching) > len(live)
			return onlyUser(live, t)
		}
		if len(former) == 0 {
			former, formerTerm = matching, t
		}
	}
	if len(former) == 0 {
		return nil, term{}, unknown
	}
	return onlyUser(former, formerTerm)
}

// isFormer is true of a user whose account is not in force.
func (l *layout) isFormer(u *user) bool { return l.accountRefusal(u.entry) != nil }

func onlyUser(users []*user, t term) (*user, term, error) {
	if len(users) > 1 {
		return nil, t, delegate.Refuse(delegate.InvalidUsername, "%s and %s have the same %s", users[0].entry.DN, users[1].entry.DN, t.attribute)
	}
	return users[0], t, nil
}

func (l *layout) userByName(ctx context.Context, s searcher, name string) (*user, error) {
	u, claim, err := l.match(ctx, s, l.userFilter, l.terms(l, name))
	if err != nil {
		return nil, err
	}
	if err := l.identify(u); err != nil {
		return nil, err
	}
	if err := l.checkUniqueID(ctx, s, u); err != nil {
		return nil, err
	}
	// A search for the user name itself would have shown a second owner.
	if !l.isLookAlike(u) && strings.EqualFold(claim.attribute, l.username) && delegate.NormalizeName(claim.value) == u.username {
		return u, nil
	}
	return u, l.checkUnique(ctx, s, u)
}

func (l *layout) userByID(ctx context.Context, s searcher, id string) (*user, error) {
	gone := delegate.Refuse(delegate.UnknownUser, "the user was deleted, or is no longer within base_dn and user_filter")
	value, ok := parseID(l.id, id)
	if !ok {
		return nil, gone
	}
	users, err := l.ownersOfID(ctx, s, value)
	switch {
	case err != nil:
		return nil, err
	case len(users) == 0:
		return nil, gone
	}
	u := users[0]
	if err := l.identify(u); err != nil {
		return nil, err
	}
	if u.id != id {
		return nil, gone
	}
	return u, l.checkUnique(ctx, s, u)
}

// ownersOfID returns the user who has an id, if there is one. Two are an error.
func (l *layout) ownersOfID(ctx context.Context, s searcher, value string) ([]*user, error) {
	users, err := l.searchUsers(ctx, s, allOf(l.userFilter, equals(l.id, value)))
	users = slices.DeleteFunc(users, func(u *user) bool { return principalValue(u.entry, l.id) != value })
	if len(users) > 1 {
		return nil, fmt.Errorf("%s and %s have the same %s; set id_attribute to one that is unique",
			users[0].entry.DN, users[1].entry.DN, l.id)
	}
	return users, err
}

// checkUniqueID returns an error if another user has the same id. It is needed only where
// the operator chose the id attribute, since no server keeps that unique.
func (l *layout) checkUniqueID(ctx context.Context, s searcher, u *user) error {
	if firstProfile(func(p *profile) bool { return strings.EqualFold(l.id, p.id) }) != nil {
		return nil
	}
	_, err := l.ownersOfID(ctx, s, principalValue(u.entry, l.id))
	return err
}

func (l *layout) identify(u *user) (err error) {
	id, stored := principalValue(u.entry, l.id), l.ownName(u.entry, l.username)
	name := delegate.NormalizeName(stored)
	switch {
	case id == "":
		return fmt.Errorf("%s has no readable %s; allow it to be read, or set id_attribute", u.entry.DN, l.id)
	case id != l.ownName(u.entry, l.id):
		// Accounts are stored under the least value. If that one was added later, the
		// account could be under either.
		return fmt.Errorf("%s has several values of %s, so its account is in doubt; keep only the one that it has had so far", u.entry.DN, l.id)
	case !utf8.ValidString(stored):
		return fmt.Errorf("the %s of %s is not UTF-8 text; correct it, or set username_attribute", l.username, u.entry.DN)
	case name == "":
		return fmt.Errorf("%s has no readable %s; allow it to be read, or set username_attribute", u.entry.DN, l.username)
	case l.forest != nil && strings.Contains(name, `\`):
		return delegate.Refuse(delegate.InvalidUsername, "the %s of %s would read as a name from another domain", l.username, u.entry.DN)
	}
	u.id, u.username = formatID(l.id, id), name
	if l.namesAreByDomain() {
		u.username, err = l.forest.qualify(name, u.dn.domain())
	}
	return err
}

func (l *layout) namesAreByDomain() bool {
	return l.forest != nil && strings.EqualFold(l.username, accountName)
}

// checkUnique refuses a user whose name applications would take for another's.
func (l *layout) checkUnique(ctx context.Context, s searcher, u *user) error {
	if l.isFormer(u) {
		return nil // the caller refuses it for that
	}
	own := term{attribute: l.username, value: l.ownName(u.entry, l.username), own: true}
	if l.namesAreByDomain() {
		if isASCII(own.value) {
			return nil // Active Directory keeps these unique
		}
		own.domain = u.dn.domain()
	}
	owner, _, err := l.match(ctx, s, l.userFilter, []term{own})
	if delegate.ReasonOf(err) == delegate.UnknownUser || err == nil && owner.dn.key() != u.dn.key() {
		return fmt.Errorf("a search by %s does not find %s; allow it, or set username_attribute", l.username, u.entry.DN)
	}
	if err != nil {
		return err
	}
	u.sharesName = owner.sharesName
	if !l.isLookAlike(u) {
		return nil
	}
	return l.keepApart(ctx, s, u, own)
}

// isLookAlike is true of a name such as "kİm", whose lower case is another name.
func (l *layout) isLookAlike(u *user) bool {
	stored := l.ownName(u.entry, l.username)
	return delegate.DistinctName(stored) != delegate.NormalizeName(stored)
}

// keepApart leaves a look-alike name unnormalised if another entry really has the
// normalised form. A pipeline then refuses the login, unless the account with that name is
// already this user's.
func (l *layout) keepApart(ctx context.Context, s searcher, u *user, own term) error {
	stored := own.value
	own.value = delegate.NormalizeName(stored)
	rival, _, err := l.match(ctx, s, l.userFilter, []term{own})
	if delegate.ReasonOf(err) == delegate.UnknownUser {
		return nil
	}
	if err == nil && rival.entry.DN != u.entry.DN {
		delegate.Note(ctx, "namesake", rival.entry.DN)
		u.username = strings.TrimSuffix(u.username, own.value) + stored // after any domain
	}
	return err
}

const maxNameBytes = 512

// cleanName returns a typed name without the space around it.
func cleanName(typed string) (string, error) {
	name := strings.TrimSpace(typed)
	if len(name) > maxNameBytes || !isText(name) || fold(name) == "" {
		return "", delegate.Refuse(delegate.InvalidUsername, "the name is empty, too long or not plain text")
	}
	return name, nil
}

// fold prepares a name for comparison much as a directory does (RFC 4518):
// case, width, invisible characters and repeated spaces make no difference.
func fold(name string) string {
	name = strings.Map(func(r rune) rune {
		const graphemeJoiner, mongolianSoftHyphen, objectReplacement = '\u034f', '\u1806', '\ufffc'
		if unicode.In(r, unicode.Cf, unicode.Variation_Selector) ||
			r == graphemeJoiner || r == mongolianSoftHyphen || r == objectReplacement {
			return -1
		}
		return r
	}, name)
	name = norm.NFKC.String(cases.Fold().String(norm.NFKC.String(name)))
	return strings.Join(strings.Fields(name), " ")
}

// firstName picks an entry's name among an attribute's values, so that adding a value does not
// change it: the one in the DN, or else the first, on servers that append new ones.
func firstName(entry *ldap.Entry, attribute string) string {
	return cmp.Or(valueInDN(entry, attribute), entry.GetEqualFoldAttributeValue(attribute))
}

// A term is one way in which a typed name can match an entry.
type term struct {
	attribute, value string
	domain           string // the entry must be in it, if set
	own              bool   // the value must be the entry's own name, and no alias
}

// standardTerms compares a name with each login attribute in turn.
func (l *layout) standardTerms(name string) (terms []term) {
	for _, attribute := range l.loginAttributes {
		terms = append(terms, l.termsOf(attribute, name)...)
	}
	return terms
}

func (l *layout) termsOf(attribute, name string) []term {
	switch {
	case l.isMail(attribute) && !strings.Contains(name, "@"):
		return nil // or a user who sets their mail to "root" could log in under that name
	case strings.EqualFold(attribute, l.username):
		return []term{{attribute: attribute, value: name, own: true}, {attribute: attribute, value: name}}
	}
	return []term{{attribute: attribute, value: name}}
}

func (l *layout) isMail(attribute string) bool {
	return containsFold([]string{l.email, "mail"}, attribute)
}

// filterFor matches any of the terms. Not every directory normalises accents,
// so each way of writing them is asked for.
func filterFor(terms []term) string {
	var filters []string
	for _, t := range terms {
		spellings := []string{t.value}
		if t.own {
			// The attribute may be case-sensitive, and user names are not.
			spellings = append(spellings, delegate.NormalizeName(t.value))
		}
		if !isASCII(t.value) {
			spellings = append(spellings, norm.NFC.String(t.value), norm.NFD.String(t.value), delegate.NormalizeName(t.value))
		}
		for _, spelling := range spellings {
			if filter := equals(t.attribute, spelling); !slices.Contains(filters, filter) {
				filters = append(filters, filter)
			}
		}
	}
	return anyOf(filters...)
}

func (l *layout) matches(t term, u *user) bool {
	if t.domain != "" && t.domain != u.dn.domain() {
		return false
	}
	want := fold(t.value)
	if t.own {
		return fold(l.ownName(u.entry, t.attribute)) == want
	}
	return slices.ContainsFunc(u.entry.GetEqualFoldAttributeValues(t.attribute), func(value string) bool {
		return fold(value) == want
	})
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r > unicode.MaxASCII })
}
