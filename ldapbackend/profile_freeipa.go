package ldapbackend

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// freeIPA has no provesPassword, because it reports expiry before it looks at the password.
var freeIPA = &profile{
	flavor: "freeipa", title: "FreeIPA",
	recognises: func(rootDSE *ldap.Entry) bool {
		const freeIPAArc = "2.16.840.1.113730.3.8."
		return slices.ContainsFunc(rootDSE.GetEqualFoldAttributeValues("supportedExtension"),
			func(oid string) bool { return strings.HasPrefix(oid, freeIPAArc) })
	},
	schema: schema{
		usersUnder:      "cn=users,cn=accounts,",
		groupsUnder:     "cn=groups,cn=accounts,",
		userFilter:      "(objectClass=person)",
		loginAttributes: []string{"uid", "krbPrincipalName"},
		principalName:   "krbPrincipalName",
		id:              "ipaUniqueID",
		username:        "uid",
		alsoOfUser:      []string{"krbLastPwdChange"},
		alsoOfGroup:     []string{"objectClass"},
		groupClasses:    []string{"groupOfNames"},
		members:         []string{"member"},
	},
	terms:   (*layout).standardTerms,
	ownName: firstName,
	isCopy:  isFreeIPACopy,
	states: []state{
		accountLock, principalExpiry,
		// By default, FreeIPA lets an expired password bind without limit.
		kerberosEnd("krbPasswordExpiration", delegate.PasswordChangeRequired, "the password has expired"),
	},
	passwordChanged: firstTimeOf("krbLastPwdChange"),
	joinImplicit:    (*groupWalk).joinPOSIXAndDynamic,
	readBind:        readFreeIPABind,
	changeAsUser:    changeByExtendedOperation,
	lockouts:        freeIPALockouts,
}

var principalExpiry = kerberosEnd("krbPrincipalExpiration", delegate.AccountExpired, "the account has expired")

// kerberosEnd is [endsAt] for Kerberos, to which the start of 1970 means never.
func kerberosEnd(attribute string, reason delegate.Reason, detail string) state {
	end := endsAt(attribute, reason, detail)
	return state{end.attributes, func(entry *ldap.Entry, now time.Time) error {
		if at, _ := timestamp(entry, attribute); at.Unix() == 0 {
			return nil
		}
		return end.refusal(entry, now)
	}}
}

// isFreeIPACopy matters if base_dn is the root. Everyone is then found again under
// cn=compat, and staged and deleted users under cn=provisioning.
func isFreeIPACopy(u *user, base dn) bool {
	belowBase := u.dn[:len(u.dn)-len(base)]
	return slices.Contains(belowBase, "cn=compat") || slices.Contains(belowBase, "cn=provisioning") || lostNamingConflict(u, base)
}

func readFreeIPABind(r reply) error {
	switch {
	case r.is(ldap.LDAPResultUnwillingToPerform, "expired"):
		return errExpired
	case r.is(ldap.LDAPResultUnwillingToPerform, "failed logins", "permanently locked"):
		return errLocked
	}
	return nil
}

func freeIPALockouts(ctx context.Context, s searcher, rootDSE *ldap.Entry) ([]Lockout, error) {
	return readLockouts(ctx, s, []string{"cn=kerberos," + rootDSE.GetEqualFoldAttributeValue("defaultNamingContext")}, lockoutSchema{
		scope: ldap.ScopeWholeSubtree, filter: "(objectClass=krbPwdPolicy)",
		failures: "krbPwdMaxFailure", window: "krbPwdFailureCountInterval", unitsPerSecond: 1,
	})
}
