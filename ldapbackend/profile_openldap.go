package ldapbackend

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// openLDAP is also the profile for a server that is not recognised.
var openLDAP = &profile{
	flavor: "openldap", title: "OpenLDAP, or one like it",
	recognises: func(rootDSE *ldap.Entry) bool {
		return containsFold(rootDSE.GetEqualFoldAttributeValues("objectClass"), "OpenLDAProotDSE")
	},
	schema:          standardSchema("entryUUID", "pwdChangedTime", "createTimestamp"),
	terms:           (*layout).standardTerms,
	ownName:         firstName,
	states:          slices.Concat(standardStates, []state{shadowAgeing}),
	passwordChanged: firstTimeOf("pwdChangedTime", "createTimestamp"),
	joinImplicit:    (*groupWalk).joinPOSIXAndDynamic,
	readBind:        readOpenLDAPBind,
	readChange:      readOpenLDAPChange,
	provesPassword: func(r reply) bool {
		return r.text == "" && r.policyError() == ldap.BeheraPasswordExpired
	},
	changeAsUser:    changeByExtendedOperation,
	changeAsService: changeByExtendedOperation,
	lockouts:        openLDAPLockouts,
}

// standardStates serve OpenLDAP and 389 alike, since entries move between the two.
var standardStates = []state{
	accountLock,
	{[]string{"pwdAccountLockedTime"}, policyLock},
	endsAt("pwdEndTime", delegate.AccountExpired, "the account has expired"),
	principalExpiry,
	{[]string{"pwdStartTime"}, notValidYet},
	shadowExpiry,
}

// policyLock reads the mark of the ppolicy overlay, which reports a lock in its reply only
// with ppolicy_use_lockout. The year 0 means a lock that an administrator set.
func policyLock(entry *ldap.Entry, _ time.Time) error {
	switch since := entry.GetEqualFoldAttributeValue("pwdAccountLockedTime"); {
	case strings.HasPrefix(since, "00000101"):
		return errDisabled
	case since != "":
		return errPolicyLock
	}
	return nil
}

func notValidYet(entry *ldap.Entry, now time.Time) error {
	if start, ok := timestamp(entry, "pwdStartTime"); ok && now.Before(start) {
		return delegate.Refuse(delegate.AccountInactive, "the account is not valid yet")
	}
	return nil
}

func readOpenLDAPBind(r reply) error {
	if r.is(ldap.LDAPResultUnwillingToPerform, "operation restricted", "unwilling to perform simple authentication") {
		return r.blameServer("it is set to take no passwords")
	}
	return nil
}

func readOpenLDAPChange(r reply) error {
	if r.is(ldap.LDAPResultUnwillingToPerform, "shadow context", "operation restricted") {
		return errReadOnly
	}
	return nil
}

// openLDAPLockouts reads the policies of the ppolicy overlay, which may be anywhere.
func openLDAPLockouts(ctx context.Context, s searcher, rootDSE *ldap.Entry) ([]Lockout, error) {
	return readLockouts(ctx, s, rootDSE.GetEqualFoldAttributeValues("namingContexts"), lockoutSchema{
		scope: ldap.ScopeWholeSubtree, filter: "(&(objectClass=pwdPolicy)(pwdLockout=TRUE))",
		failures: "pwdMaxFailure", window: "pwdFailureCountInterval", unitsPerSecond: 1,
	})
}
