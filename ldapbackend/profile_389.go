package ldapbackend

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

var directory389 = &profile{
	flavor: "389", title: "389 Directory Server",
	recognises: func(rootDSE *ldap.Entry) bool {
		return strings.Contains(rootDSE.GetEqualFoldAttributeValue("vendorVersion"), "389-Directory")
	},
	schema:               standardSchema("nsUniqueId", "pwdUpdateTime", "createTimestamp", "nsRole"),
	terms:                (*layout).standardTerms,
	ownName:              firstName,
	isCopy:               lostNamingConflict,
	states:               slices.Concat(standardStates, []state{shadowAgeingOn389}),
	passwordChanged:      firstTimeOf("pwdUpdateTime", "createTimestamp"),
	joinImplicit:         (*groupWalk).joinImplicitOn389,
	urlAttributesIgnored: true,
	readBind:             read389Bind,
	provesPassword:       saysPasswordExpired,
	readChange:           read389Change,
	changeAsUser:         changeOwnOn389,
	changeAsService:      changeByModify,
	lockouts:             lockoutsOf389,
}

var accountLock = state{[]string{"nsAccountLock"}, func(entry *ldap.Entry, _ time.Time) error {
	if containsFold(entry.GetEqualFoldAttributeValues("nsAccountLock"), "true") {
		return errDisabled
	}
	return nil
}}

// shadowAgeingOn389 forces no change for age while the server's own expiry lies ahead. 389 reports
// its policy as everyone's shadowMax, even for an entry that is exempt.
var shadowAgeingOn389 = state{append([]string{"passwordExpirationTime"}, shadowAgeing.attributes...), func(entry *ldap.Entry, now time.Time) error {
	refusal := shadowAgeing.refusal(entry, now)
	if expiry, _ := timestamp(entry, "passwordExpirationTime"); now.Before(expiry) && errors.Is(refusal, errShadowMax) {
		return nil
	}
	return refusal
}}

// lostNamingConflict is true of the later of two entries that were given one DN on different
// replicas. The server keeps it, with its id added to its name.
func lostNamingConflict(u *user, _ dn) bool {
	return strings.Contains(u.dn[0], "+") && namingValue(u.entry.DN, "nsUniqueId") != ""
}

// joinImplicitOn389 also puts the user's managed, filtered and nested roles in doubt, so that
// a deny rule cannot overlook one. They give access only if the operator says so, because
// users can often write the attributes that they follow from.
func (w *groupWalk) joinImplicitOn389(ctx context.Context, u *user) error {
	for _, role := range u.entry.GetEqualFoldAttributeValues("nsRole") {
		w.doubt(&ldap.Entry{DN: role}, "it is a role of 389's and no group; to have such roles count, set member_of_attribute nsRole")
	}
	return w.joinPOSIXAndDynamic(ctx, u)
}

func saysPasswordExpired(r reply) bool { return strings.HasPrefix(r.text, "password expired") }

func read389Bind(r reply) error {
	switch {
	case r.code == ldap.LDAPResultInvalidCredentials && saysPasswordExpired(r):
		return errPasswordExpired
	case r.is(ldap.LDAPResultConstraintViolation, "inactivity"):
		return delegate.Refuse(delegate.AccountInactive, "the account went unused for too long")
	case r.is(ldap.LDAPResultUnwillingToPerform, "inactivated"):
		return errDisabled
	case r.is(ldap.LDAPResultUnwillingToPerform, "minimum ssf"):
		return r.blameServer(encryptionFix)
	}
	return nil
}

// read389Change recognises nsslapd-readonly. The text is that of a missing right, which has
// another result code.
func read389Change(r reply) error {
	if r.is(ldap.LDAPResultUnwillingToPerform, "insufficient 'write' privilege") {
		return errReadOnly
	}
	return nil
}

// changeOwnOn389 repeats a forbidden change as a modification, because only the reply to that
// tells a read-only server from a missing right.
func changeOwnOn389(client *ldap.Conn, change passwordChange) error {
	err := changeByExtendedOperation(client, change)
	if ldap.IsErrorWithCode(err, ldap.LDAPResultInsufficientAccessRights) {
		return changeByModify(client, change)
	}
	return err
}

// changeByModify deletes the old password and adds the new. With passwordMustChange on, 389
// takes an extended operation from another account for a reset, and asks for a second change.
func changeByModify(client *ldap.Conn, change passwordChange) error {
	request := ldap.NewModifyRequest(change.dn, []ldap.Control{ldap.NewControlBeheraPasswordPolicy()})
	request.Delete("userPassword", []string{change.old})
	request.Add("userPassword", []string{change.new})
	expiry := func() string {
		read := entryRequest(change.dn, anyEntry, []string{"passwordExpirationTime"})
		result, err := client.Search(&read)
		if err != nil || len(result.Entries) == 0 {
			return ""
		}
		return result.Entries[0].GetEqualFoldAttributeValue("passwordExpirationTime")
	}
	before := expiry()
	if err := client.Modify(request); err != nil {
		return err
	}
	// 389 answers first and moves the expiry afterwards. A login that came in between would be
	// told that the new password has expired. If the expiry is hidden, this waits to the end.
	const pause, pauses = 25 * time.Millisecond, 40
	for i := 0; i < pauses && expiry() == before; i++ {
		time.Sleep(pause)
	}
	return nil
}

// lockoutsOf389 reads the global policy, which is hidden unless an ACI on cn=config shows it.
func lockoutsOf389(ctx context.Context, s searcher, _ *ldap.Entry) ([]Lockout, error) {
	return readLockouts(ctx, s, []string{"cn=config"}, lockoutSchema{
		scope: ldap.ScopeBaseObject, filter: "(passwordLockout=on)",
		failures: "passwordMaxFailure", window: "passwordResetFailureCount", unitsPerSecond: 1,
	})
}
