package ldapbackend

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/go-ldap/ldap/v3"
	"golang.org/x/text/unicode/norm"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// template makes the name to bind as from the name that was typed.
type template struct {
	before, after string

	// parent is the DN above the users, or "" for a Windows logon name.
	parent string
}

func parseTemplate(text string) (*template, error) {
	const placeholder = "{username}"
	before, after, _ := strings.Cut(text, placeholder)
	t := &template{before: before, after: after}
	if strings.Count(text, placeholder) == 1 {
		if !strings.Contains(text, "=") {
			if before == "" && len(after) > 1 && after[0] == '@' || after == "" && len(before) > 1 && strings.HasSuffix(before, `\`) {
				return t, nil
			}
		} else if name, err := parseDN(before + "x" + after); err == nil && len(name) > 1 &&
			strings.Contains(before, "=") && !strings.Contains(before, ",") {
			_, t.parent, _ = strings.Cut(after, ",")
			return t, nil
		}
	}
	return nil, fmt.Errorf("user_dn %q is no template; write uid={username},ou=people,dc=example,dc=com, "+
		"or for Active Directory {username}@corp.example.com", text)
}

// bindName returns the name to bind as, and the typed name without any domain that the
// template supplies.
func (t *template) bindName(typed string) (bindName, bare string, err error) {
	bare = norm.NFC.String(typed)
	if t.parent != "" {
		return t.before + ldap.EscapeDN(bare) + t.after, bare, nil
	}
	if n := len(bare) - len(t.after); n > 0 && strings.EqualFold(bare[n:], t.after) {
		bare = bare[:n]
	}
	if n := len(t.before); n < len(bare) && strings.EqualFold(bare[:n], t.before) {
		bare = bare[n:]
	}
	if strings.ContainsAny(fold(bare), `@\=/`) {
		return "", "", delegate.Refuse(delegate.UnknownUser, "the name has another form or domain than user_dn")
	}
	return t.before + bare + t.after, bare, nil
}

// guessKey returns the throttle's key for a name, which is equal for any two names that a
// directory may treat as one. It also drops accents, as Active Directory does. It is safer
// for two users to share a limit than for one user to have several.
func guessKey(name string) string {
	return fold(strings.Map(func(r rune) rune {
		switch {
		case r >= '\u0300' && r <= '\u036f':
			return -1
		case r == 'ı':
			return 'i'
		}
		return r
	}, norm.NFD.String(fold(name))))
}

func (b *Backend) directCandidate(name, password string) (delegate.Candidate, error) {
	bindName, bare, err := b.template.bindName(name)
	if err != nil {
		return delegate.Candidate{}, err
	}
	verify := func(ctx context.Context) (properties delegate.Properties, err error) {
		err = b.asDirectUser(ctx, bindName, password, func(c *conn, l *layout, u *user, outcome error) error {
			if outcome != nil {
				// The groups may be hidden until the password is changed, and a
				// login follows the change.
				properties = l.properties(u, membership{})
				return outcome
			}
			m, err := b.membershipOf(ctx, l, u, l.groupSources(c))
			if err == nil {
				properties = l.properties(u, m)
			}
			return err
		})
		return properties, err
	}
	return delegate.Candidate{Key: guessKey(bare), Verify: verify}, nil
}

// asDirectUser binds, reads the user's own entry, and if the password was right
// runs work. The outcome that work receives is nil or PasswordChangeRequired.
func (b *Backend) asDirectUser(ctx context.Context, bindName, password string, work func(c *conn, l *layout, u *user, outcome error) error) error {
	if err := checkPassword(password); err != nil {
		return err
	}
	return b.servers.once(ctx, asUser, func(c *conn) error {
		delegate.Note(ctx, "bind as", bindName)
		bound, outcome := c.bind(ctx, b.directMake(), bindName, password)
		switch reason := delegate.ReasonOf(outcome); {
		case reason == delegate.InvalidPassword, reason == delegate.UnknownUser:
			return delegate.Refuse(delegate.InvalidCredentials, "wrong name or password")
		case !isRightPassword(outcome):
			return outcome
		}

		var l *layout
		var u *user
		var err error
		if outcome == nil {
			l, u, err = b.ownEntry(ctx, c, bindName)
		} else {
			l, u, err = b.ownEntryUnbound(ctx, bindName, bound)
		}
		if err != nil {
			return err
		}
		outcome = l.withAccountState(outcome, u.entry)
		if !isRightPassword(outcome) {
			return outcome
		}
		return work(c, l, u, outcome)
	})
}

// directMake is unknown until a first login has read the root DSE, unless the
// template is one that only Active Directory takes.
func (b *Backend) directMake() *profile {
	if l := b.layout.Load(); l != nil {
		return l.knownMake
	}
	if b.template.parent == "" {
		return activeDirectory
	}
	return unknownMake
}

// ownEntryUnbound reads the entry anonymously, since a user who must change their password
// may not search. The entry's id is needed to offer the change, because the second factor
// is checked first and is stored under that id.
func (b *Backend) ownEntryUnbound(ctx context.Context, bindName string, canChange bool) (*layout, *user, error) {
	if canChange {
		l, u, err := b.ownEntry(ctx, b.servers, bindName)
		if err == nil || errors.Is(err, errOutage) || ctx.Err() != nil {
			return l, u, err
		}
	}
	return nil, nil, delegate.Refuse(delegate.AccountInactive,
		"the password has expired or must be changed, which in this directory takes a service account (bind_dn)")
}

var errNotAUser error = &delegate.Refusal{
	Reason: delegate.NotAuthorized,
	Detail: "the password is right, but the entry is outside base_dn and user_filter, or hidden from its owner",
}

func (b *Backend) ownEntry(ctx context.Context, s searcher, bindName string) (*layout, *user, error) {
	l, err := b.layoutFrom(ctx, s)
	if err != nil {
		return nil, nil, err
	}
	text := bindName
	if b.template.parent == "" {
		text, err = l.dnOfLogonName(ctx, s, bindName)
		if err != nil {
			return nil, nil, err
		}
	}
	u := new(user)
	u.entry, err = readEntry(ctx, s, text, l.userFilter, l.userAttributes)
	if err != nil {
		return nil, nil, err
	}
	if u.entry == nil {
		return nil, nil, errNotAUser
	}
	u.dn, err = parseDN(u.entry.DN)
	if err != nil {
		return nil, nil, err
	}
	if !l.mayBeUser(u) {
		return nil, nil, errNotAUser
	}
	if err := l.identify(u); err != nil {
		return nil, nil, err
	}
	if err := l.checkUniqueID(ctx, s, u); err != nil {
		return nil, nil, err
	}
	// The directory itself keeps the names under one parent unique.
	if b.template.parent != "" && !l.isLookAlike(u) && delegate.NormalizeName(namingValue(u.entry.DN, l.username)) == u.username {
		return l, u, nil
	}
	return l, u, l.checkUnique(ctx, s, u)
}

// dnOfLogonName finds the entry that Active Directory bound as. It ignores base_dn and
// user_filter, since it could otherwise find another user of the same name within them.
func (l *layout) dnOfLogonName(ctx context.Context, s searcher, name string) (string, error) {
	if l.forest == nil {
		return "", errors.New("user_dn is a Windows logon name, and this server is no Active Directory; write it as a DN")
	}
	wide := *l
	wide.base = l.groupRoots[0]
	wide.loginAttributes = []string{accountName}
	wide.userAttributes = []string{accountName, userPrincipalName}
	terms := append([]term{{attribute: userPrincipalName, value: name}}, l.forest.implicitPrincipal(name)...)
	if strings.Contains(name, `\`) {
		terms = wide.windowsTerms(name)
	}
	u, _, err := wide.match(ctx, s, anyEntry, terms)
	if delegate.ReasonOf(err) == delegate.UnknownUser {
		return "", errNotAUser
	}
	if err != nil {
		return "", err
	}
	return u.entry.DN, nil
}
