package ldapbackend

import (
	"context"
	"fmt"
	"strings"

	"github.com/go-ldap/ldap/v3"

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
		// The empty DN would bind as nobody, with success on some servers.
		if len(name) > 0 && name.within(l.base.dn) {
			users = append(users, &user{entry: entry, dn: name})
		}
	}
	return users, nil
}

// match returns the one user with the strongest claim to a name, and that claim.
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
	for _, t := range terms {
		if crowded {
			// A crowd with a weak claim must not hide the user with a strong one.
			if users, err = l.searchUsers(ctx, s, allOf(filter, filterFor([]term{t}))); err != nil {
				return nil, t, err
			}
		}
		var found *user
		for _, u := range users {
			if !t.matches(u) {
				continue
			}
			if found != nil {
				return nil, t, delegate.Refuse(delegate.InvalidUsername, "%s and %s have the same %s",
					found.entry.DN, u.entry.DN, t.attribute)
			}
			found = u
		}
		if found != nil {
			return found, t, nil
		}
	}
	return nil, term{}, unknown
}

func (l *layout) userByName(ctx context.Context, s searcher, name string) (*user, error) {
	u, claim, err := l.match(ctx, s, l.userFilter, l.terms(name))
	if err != nil {
		return nil, err
	}
	if err := l.identify(u); err != nil {
		return nil, err
	}
	// A search for the user name itself would have shown a second owner.
	if strings.EqualFold(claim.attribute, l.username) && delegate.NormalizeName(claim.value) == u.username {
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
	users, err := l.searchUsers(ctx, s, allOf(l.userFilter, equals(l.id, value)))
	switch {
	case err != nil:
		return nil, err
	case len(users) == 0:
		return nil, gone
	case len(users) > 1:
		return nil, fmt.Errorf("%s and %s have the same %s; set id_attribute to one that is unique",
			users[0].entry.DN, users[1].entry.DN, l.id)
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

func (l *layout) identify(u *user) (err error) {
	id, name := principalValue(u.entry, l.id), delegate.NormalizeName(principalValue(u.entry, l.username))
	switch {
	case id == "":
		return fmt.Errorf("%s has no readable %s; allow it to be read, or set id_attribute", u.entry.DN, l.id)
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
	own := term{attribute: l.username, value: principalValue(u.entry, l.username)}
	if l.namesAreByDomain() {
		if isASCII(own.value) {
			return nil // the domain sees to it
		}
		own.domain = u.dn.domain()
	}
	_, _, err := l.match(ctx, s, l.userFilter, []term{own})
	if delegate.ReasonOf(err) == delegate.UnknownUser {
		return fmt.Errorf("a search by %s does not find %s; allow it, or set username_attribute", l.username, u.entry.DN)
	}
	return err
}
