package ldapbackend

import (
	"bytes"
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const day = 24 * time.Hour

func addShadowUser(t *testing.T, d *testenv.Directory, shadow testenv.Attributes) string {
	t.Helper()
	name := addUser(t, d)
	d.AddValues(t, d.UserDN(name), "objectClass", "shadowAccount")
	for attribute, values := range shadow {
		d.Set(t, d.UserDN(name), attribute, values...)
	}
	return name
}

func TestShadowAgeingForcesAChangeAndThenEndsTheAccount(t *testing.T) {
	test := func(t *testing.T, d *testenv.Directory, prepare func(name string)) {
		// It begins tomorrow, so that a midnight during the test changes nothing.
		now := &clock{start: time.Now().Add(day)}
		b := open(t, configFor(d), now.drive)
		today := strconv.FormatInt(now.start.Unix()/86400, 10)
		ageing := addShadowUser(t, d, testenv.Attributes{"shadowLastChange": {today}, "shadowMax": {"30"}, "shadowInactive": {"7"}})
		lenient := addShadowUser(t, d, testenv.Attributes{"shadowLastChange": {today}, "shadowMax": {"30"}, "shadowInactive": {"-1"}})
		endless := addShadowUser(t, d, testenv.Attributes{"shadowLastChange": {today}, "shadowMax": {"-1"}, "shadowInactive": {"7"}})
		for _, name := range []string{ageing, lenient, endless} {
			prepare(name)
		}

		now.advance(29 * day)
		id := logIn(t, b, ageing).ID
		for _, step := range []time.Duration{day, 6 * day} {
			now.advance(step)
			wantRefused(t, b, ageing, password, delegate.PasswordChangeRequired)
			wantRefused(t, b, ageing, "wrong", delegate.InvalidPassword)
			if _, err := b.LookUp(t.Context(), id); err != nil {
				t.Errorf("an old password ended the sessions: %v", err)
			}
		}
		now.advance(day)
		wantRefused(t, b, ageing, password, delegate.AccountInactive)
		wantReason(t, change(t, b, delegate.Properties{ID: id}, password, newPassword), delegate.AccountInactive)
		_, err := b.LookUp(t.Context(), id)
		wantReason(t, err, delegate.AccountInactive)
		wantRefused(t, b, lenient, password, delegate.PasswordChangeRequired)
		logIn(t, b, endless)
	}
	t.Run("OpenLDAP", func(t *testing.T) { test(t, testenv.StartOpenLDAP(t).Directory, func(string) {}) })
	t.Run("389", func(t *testing.T) {
		d := testenv.Shared389(t).Directory
		exempt := addShadowUser(t, d, testenv.Attributes{"shadowLastChange": {"10000"}})
		logIn(t, open(t, configFor(d)), exempt)
		d.Set(t, d.UserDN(exempt), "shadowInactive", "7")
		wantRefused(t, open(t, configFor(d)), exempt, password, delegate.AccountInactive)

		configure389(t, d, "passwordExp", "off", "on")
		test(t, d, func(name string) { d.Set(t, d.UserDN(name), "passwordExpirationTime") })
	})
}

func TestOneChangeSatisfiesShadowLastChange(t *testing.T) {
	test := func(t *testing.T, d *testenv.Directory, changes ...func(*Config)) {
		b, name := open(t, configFor(d), changes...), addShadowUser(t, d, testenv.Attributes{"shadowLastChange": {"0"}})
		wantChangeUnderPolicy(t, b, wantRefused(t, b, name, password, delegate.PasswordChangeRequired))
	}
	t.Run("389", func(t *testing.T) { test(t, testenv.Shared389(t).Directory) })
	t.Run("OpenLDAP, written by the user", func(t *testing.T) {
		d := testenv.StartOpenLDAP(t, "access to attrs=shadowLastChange by self write by users read").Directory
		test(t, d)
		test(t, d, directly(d.UserDN("{username}")))
	})
	t.Run("OpenLDAP, written by the service account", func(t *testing.T) {
		test(t, testenv.StartOpenLDAP(t, `access to attrs=shadowLastChange by dn.exact="cn=service,dc=example,dc=test" write`).Directory)
	})
}

func TestAShadowLastChangeThatNobodyMayWriteIsExplained(t *testing.T) {
	d, log := testenv.StartOpenLDAP(t).Directory, new(bytes.Buffer)
	b := open(t, configFor(d), func(c *Config) { c.Logger = slog.New(slog.NewTextHandler(log, nil)) })
	stale := addShadowUser(t, d, testenv.Attributes{"shadowLastChange": {"10000"}, "shadowMax": {"30"}, "shadowInactive": {"7"}})
	wantRefused(t, b, stale, password, delegate.AccountInactive)
	// The server's own record of a later change makes up for it.
	later := ldap.NewModifyRequest(d.UserDN(stale), []ldap.Control{ldap.NewControlString("1.3.6.1.4.1.4203.666.5.12", true, "")})
	later.Replace("pwdChangedTime", []string{time.Now().Add(time.Minute).UTC().Format("20060102150405Z")})
	d.Admin(t, func(conn *ldap.Conn) error { return conn.Modify(later) })
	logIn(t, b, stale)

	user := wantRefused(t, b, addShadowUser(t, d, testenv.Attributes{"shadowLastChange": {"0"}}), password, delegate.PasswordChangeRequired)
	if err := change(t, b, user, password, newPassword); err != nil || !strings.Contains(log.String(), "write that attribute") {
		t.Errorf("got %v, and the log %s", err, log)
	}
}

func TestThe389AccountPolicyEndsAnUnusedAccount(t *testing.T) {
	d := testenv.Shared389(t).Directory
	b, name, policy := open(t, configFor(d)), addUser(t, d), "cn="+unique("policy")+","+d.BaseDN
	d.Add(t, policy, testenv.Attributes{"objectClass": {"ldapSubEntry", "extensibleObject", "accountPolicy"}, "accountInactivityLimit": {"86400"}})
	d.Set(t, d.UserDN(name), "acctPolicySubentry", policy)
	logIn(t, b, name)
	d.Set(t, d.UserDN(name), "lastLoginTime", "20200101000000Z")
	wantRefused(t, b, name, password, delegate.AccountInactive)
}

func TestToImitatedFreeIPATheStartOf1970IsNever(t *testing.T) {
	m := imitateFreeIPA(noGraceLimit)
	for _, attribute := range []string{"krbPrincipalExpiration", "krbPasswordExpiration"} {
		m.entries["uid=bob"+ipaUsers][attribute] = []string{"19700101000000Z"}
	}
	logIn(t, open(t, m.start(t)), "bob")
}

func TestTheLockoutPolicyIsRead(t *testing.T) {
	want := func(t *testing.T, config Config, want Lockout) {
		t.Helper()
		if health := open(t, config).CheckServers(t.Context())[0]; health.Err != nil || health.Lockout != want {
			t.Errorf("got %+v, %v; want %+v", health.Lockout, health.Err, want)
		}
	}
	t.Run("ActiveDirectory", func(t *testing.T) {
		d := testenv.SharedActiveDirectory(t).Directory
		want(t, configFor(d), Lockout{})
		d.Set(t, d.BaseDN, "lockoutThreshold", "500")
		t.Cleanup(func() { d.Set(t, d.BaseDN, "lockoutThreshold", "0") })
		want(t, configFor(d), Lockout{Failures: 500, Window: 30 * time.Minute})
	})
	t.Run("OpenLDAP", func(t *testing.T) {
		d := testenv.StartOpenLDAP(t)
		want(t, configFor(d.Directory), Lockout{})
		d.Set(t, d.PolicyDN, "pwdMaxFailure", "3")
		want(t, configFor(d.Directory), Lockout{Failures: 3})
		d.Set(t, d.PolicyDN, "pwdFailureCountInterval", "60")
		d.Add(t, "cn=other,"+d.BaseDN, testenv.Attributes{
			"objectClass": {"applicationProcess", "pwdPolicy"}, "pwdAttribute": {"userPassword"},
			"pwdLockout": {"TRUE"}, "pwdMaxFailure": {"9"}, "pwdFailureCountInterval": {"3600"},
		})
		want(t, configFor(d.Directory), Lockout{Failures: 3, Window: time.Hour})
	})
	t.Run("389", func(t *testing.T) {
		d := testenv.Shared389(t).Directory
		d.Set(t, "cn=config", "aci")
		want(t, configFor(d), Lockout{})
		d.Set(t, "cn=config", "aci", `(targetattr="passwordLockout || passwordMaxFailure || passwordResetFailureCount")`+
			`(version 3.0; acl "policy"; allow (read,search) userdn="ldap:///`+d.BindDN+`";)`)
		want(t, configFor(d), Lockout{Failures: 32767, Window: 10 * time.Minute})
	})
	t.Run("imitated FreeIPA", func(t *testing.T) {
		m := imitateFreeIPA(noGraceLimit)
		m.entries[""]["defaultNamingContext"] = []string{"dc=test"}
		m.entries["cn=global_policy,cn=TEST,cn=kerberos,dc=test"] = testenv.Attributes{
			"objectClass": {"krbPwdPolicy"}, "krbPwdMaxFailure": {"6"}, "krbPwdFailureCountInterval": {"60"},
		}
		want(t, m.start(t), Lockout{Failures: 6, Window: time.Minute})
	})
}
