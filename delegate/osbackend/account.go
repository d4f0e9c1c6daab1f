package osbackend

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// getentNotFound is getent's status when a key is missing.
const getentNotFound = 2

// account is an entry of the host's user database.
type account struct {
	name, fullName string
	uid            int64
}

// id joins the user id and the name, because a host may reuse either after a user is
// deleted.
func (a account) id() string { return fmt.Sprintf("%d:%s", a.uid, delegate.NormalizeName(a.name)) }

var (
	// accountName cannot pass for an option. It allows the names that SSSD and
	// Winbind give, such as alice@corp and corp\alice.
	accountName = regexp.MustCompile(`^[\pL\pN_][\pL\pM\pN_.@\\-]*$`)

	// getent would read a number as a user id.
	number = regexp.MustCompile(`^\d+$`)
)

func usable(name string) bool {
	return utf8.RuneCountInString(name) <= 128 && accountName.MatchString(name) && !number.MatchString(name)
}

func (b *Backend) account(ctx context.Context, typed string) (account, error) {
	name := delegate.NormalizeName(typed)
	if !usable(name) {
		return account{}, delegate.Refuse(delegate.UnknownUser, "no account of the host can have that name")
	}
	end, err := b.run(ctx, nil, b.getent, "--", "passwd", name)
	switch {
	case err != nil:
		return account{}, err
	case end.status == getentNotFound:
		return account{}, delegate.Refuse(delegate.UnknownUser, "the host has no such account")
	}
	fields := strings.Split(end.stdout, ":")
	if end.status != 0 || len(fields) != 7 || !usable(fields[0]) {
		return account{}, fmt.Errorf("getent passwd ended with status %d, and gave no usable entry", end.status)
	}
	user := account{name: fields[0]}
	user.fullName, _, _ = strings.Cut(fields[4], ",")
	user.uid, err = strconv.ParseInt(fields[2], 10, 64)
	if err != nil {
		return account{}, fmt.Errorf("getent passwd gives %s the user id %q, which is no number; correct the entry", user.name, fields[2])
	}
	if !b.admits(user.uid) {
		return account{}, delegate.Refuse(delegate.UnknownUser, "%s is a system account, with the user id %d", user.name, user.uid)
	}
	delegate.Note(ctx, "account", user.id())
	return user, nil
}

func (b *Backend) admits(uid int64) bool {
	// These are systemd's dynamic users, and nobody in 16 and 32 bits.
	const firstDynamic, lastNobody, wideNobody = 61184, 65535, 1<<32 - 2
	if uid == 0 {
		return b.config.InsecureAllowRoot
	}
	return uid >= int64(b.config.MinUID) && (uid < firstDynamic || uid > lastNobody) && uid < wideNobody
}

func (b *Backend) properties(ctx context.Context, user account) (delegate.Properties, error) {
	roles, err := b.groups(ctx, user)
	if err != nil {
		return delegate.Properties{}, err
	}
	return delegate.Properties{ID: user.id(), Username: delegate.NormalizeName(user.name), FullName: user.fullName, Roles: roles}, nil
}

// groups looks the groups up by number, because the program id separates names with
// spaces, and a group called "not admins" would read as two.
func (b *Backend) groups(ctx context.Context, user account) (names []string, _ error) {
	end, err := b.run(ctx, nil, b.id, "-G", "--", user.name)
	if err != nil {
		return nil, err
	}
	numbers := strings.Fields(end.stdout)
	if end.status != 0 || len(numbers) == 0 {
		return nil, fmt.Errorf("id cannot list the groups of %s, and ended with status %d", user.name, end.status)
	}
	end, err = b.run(ctx, nil, b.getent, append([]string{"--", "group"}, numbers...)...)
	if err != nil {
		return nil, err
	}
	if end.status != 0 {
		// A missing group could defeat a deny rule.
		return nil, fmt.Errorf("one of the groups of %s (%s) has no name that getent can find; create it, or take the user out of it",
			user.name, strings.Join(numbers, ", "))
	}
	for line := range strings.Lines(end.stdout) {
		name, _, _ := strings.Cut(line, ":")
		names = append(names, name)
	}
	return names, nil
}
