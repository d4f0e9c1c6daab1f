package ldapbackend

import (
	"sync/atomic"
	"testing"

	"github.com/go-ldap/ldap/v3"
	"github.com/jimlambrt/gldap"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const (
	ipaUsers     = ",cn=users,cn=accounts,dc=test"
	noGraceLimit = -1
)

// imitateFreeIPA has alice, whose password has expired, and bob, whose has not.
// Its binds follow FreeIPA's ipa_graceperiod.c, which runs before the password is
// checked, so a wrong one uses up a grace login and gets the same controls.
func imitateFreeIPA(graceLimit int64) *imitation {
	m := &imitation{entries: map[string]testenv.Attributes{
		"": {
			"vendorName": {"389 Project"}, "vendorVersion": {"389-Directory/2.4"},
			"supportedExtension": {"2.16.840.1.113730.3.8.10.1"}, "namingContexts": {"dc=test"},
		},
		"dc=test":                       {},
		ipaUsers[1:]:                    {},
		"cn=groups,cn=accounts,dc=test": {},
	}}
	for name, expiry := range map[string]string{"alice": "20200101000000Z", "bob": "29990101000000Z"} {
		m.entries["uid="+name+ipaUsers] = testenv.Attributes{
			"objectClass": {"person"}, "uid": {name}, "krbPasswordExpiration": {expiry},
			"ipaUniqueID": {"id-" + name}, "nsUniqueId": {"id-" + name}, "entryUUID": {"id-" + name},
		}
	}
	control := func(oid, value string) gldap.Control {
		return &gldap.ControlString{ControlType: oid, ControlValue: value}
	}
	var used atomic.Int64
	m.beforeBind = func(name string) bindReply {
		if graceLimit == noGraceLimit || name != "uid=alice"+ipaUsers {
			return bindReply{}
		}
		if left := graceLimit - used.Add(1); left >= 0 {
			return bindReply{controls: []gldap.Control{
				control(ldap.ControlTypeBeheraPasswordPolicy, "\x30\x05\xa0\x03\x81\x01"+string(rune(left))),
				control(ldap.ControlTypeVChuPasswordMustChange, "0"),
			}}
		}
		const noneLeftAndExpired = "\x30\x08\xa0\x03\x81\x01\x00\x81\x01\x00"
		return bindReply{
			code: ldap.LDAPResultInvalidCredentials, text: "Password is expired.\n",
			controls: []gldap.Control{control(ldap.ControlTypeBeheraPasswordPolicy, noneLeftAndExpired)},
		}
	}
	return m
}

func TestAFailedBindOnFreeIPAProvesNothingWhateverItIsTakenFor(t *testing.T) {
	for name, disguise := range map[string]struct {
		flavor  string
		rootDSE testenv.Attributes
	}{
		"detected":            {},
		"configured as 389":   {flavor: "389"},
		"configured as slapd": {flavor: "openldap"},
		"detected as 389":     {rootDSE: testenv.Attributes{"vendorVersion": {"389-Directory/2.4"}}},
		"behind slapd":        {rootDSE: testenv.Attributes{"objectClass": {"OpenLDAProotDSE"}}},
		"unknown":             {rootDSE: testenv.Attributes{}},
	} {
		t.Run(name, func(t *testing.T) {
			for _, graceLimit := range []int64{noGraceLimit, 0, 3} {
				m := imitateFreeIPA(graceLimit)
				if disguise.rootDSE != nil {
					m.entries[""] = disguise.rootDSE
				}
				b := open(t, m.start(t), func(c *Config) { c.Flavor, c.BaseDN = disguise.flavor, ipaUsers[1:] })
				alice := delegate.Properties{ID: "id-alice", Username: "alice"}
				for range 3 {
					wantRefused(t, b, "alice", "wrong", delegate.InvalidPassword)
					wantReason(t, change(t, b, alice, "wrong", newPassword), delegate.InvalidPassword)
				}
				if graceLimit != noGraceLimit {
					wantRefused(t, b, "alice", password, delegate.InvalidPassword)
					wantReason(t, change(t, b, alice, password, newPassword), delegate.InvalidPassword)
				}
				if by := m.changers(); len(by) > 0 {
					t.Errorf("with a grace limit of %d, changes were sent by %q", graceLimit, by)
				}
			}
		})
	}
}

func TestAGraceLoginOnFreeIPAChangesThePasswordAsItsOwner(t *testing.T) {
	m := imitateFreeIPA(2)
	b := open(t, m.start(t))
	alice := wantRefused(t, b, "alice", password, delegate.PasswordChangeRequired)
	if err := change(t, b, alice, password, newPassword); err != nil {
		t.Fatal(err)
	}
	if by := m.changers(); len(by) != 1 || by[0] != "uid=alice"+ipaUsers {
		t.Errorf("the change was sent by %q", by)
	}
}

func TestADirectBindTellsNothingOfAnExpiredPasswordToAWrongOne(t *testing.T) {
	b := open(t, imitateFreeIPA(1).start(t), directly("uid={username}"+ipaUsers))
	for range 2 {
		wantRefused(t, b, "alice", "wrong", delegate.InvalidCredentials)
		logIn(t, b, "bob")
	}
}

func TestOnlyAKnownProductIsBelievedThatThePasswordHasExpired(t *testing.T) {
	expired := &gldap.ControlString{ControlType: ldap.ControlTypeBeheraPasswordPolicy, ControlValue: "\x30\x03\x81\x01\x00"}
	for _, c := range []struct {
		vendor []string
		flavor string
		want   delegate.Reason
	}{
		{nil, "", delegate.InvalidPassword},
		{nil, "openldap", delegate.PasswordChangeRequired},
		{[]string{"Another"}, "openldap", delegate.InvalidPassword},
	} {
		m := &imitation{
			entries: map[string]testenv.Attributes{
				"": {"namingContexts": {"dc=test"}, "vendorName": c.vendor}, "dc=test": {},
				"uid=alice,dc=test": {"objectClass": {"person"}, "uid": {"alice"}, "entryUUID": {"1"}},
			},
			binds: map[string]bindReply{"uid=alice,dc=test": {code: ldap.LDAPResultInvalidCredentials, controls: []gldap.Control{expired}}},
		}
		wantRefused(t, open(t, m.start(t), func(config *Config) { config.Flavor = c.flavor }), "alice", password, c.want)
	}
}
