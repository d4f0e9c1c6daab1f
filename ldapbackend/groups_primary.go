package ldapbackend

import (
	"context"
	"fmt"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// enqueueWindowsPrimaryGroup asks for the group that neither lists the user nor
// is in their memberOf.
func (w *groupWalk) enqueueWindowsPrimaryGroup(u *user) error {
	sid, ok := primaryGroupSID(u.entry)
	if !ok {
		return fmt.Errorf("the primary group of %s is unknown; allow objectSid and primaryGroupID to be read", u.entry.DN)
	}
	w.soughtSID, w.queue = sid, append(w.queue, equals("objectSid", sid))
	return nil
}

// doubtHiddenPrimaryGroup handles a primary group that no search found. If it is Domain
// Users, only the group with that usual DN is in doubt. Any other could have any name, so
// all roles are.
func (w *groupWalk) doubtHiddenPrimaryGroup(u *user) {
	const domainUsers = 513
	switch rid := number(u.entry, "primaryGroupID"); {
	case w.soughtSID == "":
	case rid == domainUsers:
		usual := "CN=Domain Users,CN=Users,DC=" + strings.ReplaceAll(u.dn.domain(), ".", ",DC=")
		w.doubt(&ldap.Entry{DN: usual}, "this primary group is hidden; allow it to be read")
	default:
		w.doubtAll(fmt.Sprintf("the primary group whose SID ends in %d is hidden; allow it to be read", rid))
	}
}

const posixGroups = "(objectClass=posixGroup)"

// enqueuePOSIXPrimaryGroup asks for the group that has the user's gidNumber, which
// as a rule does not list them.
func (w *groupWalk) enqueuePOSIXPrimaryGroup(u *user) {
	switch gid := u.entry.GetEqualFoldAttributeValue("gidNumber"); {
	case gid != "":
		w.queue = append(w.queue, allOf(posixGroups, equals("gidNumber", gid)))
	case containsFold(u.entry.GetEqualFoldAttributeValues("objectClass"), "posixAccount"):
		w.doubts = append(w.doubts, doubt{filter: posixGroups, cause: "the gidNumber of users is hidden; allow it to be read"})
	}
}

// enqueueUIDs asks for the groups that list the user by name. It uses the stored name and
// not the typed one, since memberUid is case-sensitive.
func (w *groupWalk) enqueueUIDs(ctx context.Context, u *user) error {
	attribute := "uid"
	if u.entry.GetEqualFoldAttributeValue(attribute) == "" {
		attribute = w.username
	}
	for _, uid := range u.entry.GetEqualFoldAttributeValues(attribute) {
		taken, err := w.isAnothersName(ctx, u, attribute, uid)
		switch {
		case err != nil:
			return err
		case taken:
			w.doubts = append(w.doubts, doubt{
				filter: equals("memberUid", uid),
				cause:  u.entry.DN + " has another user's " + attribute + " as an alias; remove it",
			})
		default:
			w.queue = append(w.queue, equals("memberUid", uid))
		}
	}
	return nil
}

func (w *groupWalk) isAnothersName(ctx context.Context, u *user, attribute, value string) (bool, error) {
	if value == w.ownName(u.entry, attribute) {
		return false, nil
	}
	owner, _, err := w.match(ctx, w.sources[0], w.userFilter, []term{{attribute: attribute, value: value, own: true}})
	switch delegate.ReasonOf(err) {
	case delegate.UnknownUser:
		return false, nil
	case delegate.InvalidUsername:
		return true, nil
	}
	return err == nil && owner.dn.key() != u.dn.key(), err
}
