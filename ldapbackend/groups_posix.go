package ldapbackend

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

const posixGroups = "(objectClass=posixGroup)"

// joinPOSIXAndDynamic adds the primary group, the groups that a memberURL defines, and those
// that list the user by DN and unique identifier together (RFC 4517, section 3.3.21).
func (w *groupWalk) joinPOSIXAndDynamic(ctx context.Context, u *user) error {
	if containsFold(w.members, "uniqueMember") {
		for _, identifier := range u.entry.GetEqualFoldAttributeValues("x500UniqueIdentifier") {
			w.queue = append(w.queue, equals("uniqueMember", u.entry.DN+"#"+identifier))
		}
	}
	w.enqueuePOSIXPrimaryGroup(u)
	return w.searchFirstLevel(ctx, u)
}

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
		case u.sharesName && uid == w.ownName(u.entry, attribute):
			w.doubts = append(w.doubts, doubt{
				filter: equals("memberUid", uid),
				cause:  u.entry.DN + " has the " + attribute + " of a former user, whom a memberUid may mean; rename or delete that user",
			})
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
