package ldapbackend

import (
	"crypto/x509"
	"errors"
	"slices"
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func FuzzATypedNameStaysAValue(f *testing.F) {
	for _, seed := range []string{"alice", `CORP\a*`, "a)(uid=*", "Zoe\u0308@corp.test", "#a,ou=x+b ", `a\`, "İ"} {
		f.Add(seed)
	}
	l := &layout{profile: new(Config).adapt(*activeDirectory), forest: &forest{home: "corp.test", shortNames: map[string]string{"corp.test": "corp"}}}
	byDN, err := parseTemplate("uid={username},dc=test")
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		name, err := cleanName(typed)
		if err != nil {
			return
		}
		if terms := l.terms(l, name); len(terms) > 0 {
			filter, err := ldap.CompileFilter(filterFor(terms))
			if err != nil {
				t.Fatal(err)
			}
			for _, part := range filter.Children {
				if part.Tag != ldap.FilterEqualityMatch || !slices.Contains(l.loginAttributes, part.Children[0].Data.String()) {
					t.Errorf("%q changed the filter: %s", name, filterFor(terms))
				}
			}
		}
		bindName, bare, _ := byDN.bindName(name)
		if parsed, err := parseDN(bindName); err != nil || len(parsed) != 2 || namingValue(bindName, "uid") != bare {
			t.Errorf("%q changed the DN: %s, %v", name, bindName, err)
		}
	})
}

func FuzzAnIDLeadsBackToItsValue(f *testing.F) {
	for _, seed := range []string{"0123456789abcdef", "\xff\x00", "hex:00", "E17"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, attribute := range []string{"objectGUID", "entryUUID"} {
			id := formatID(attribute, value)
			if back, ok := parseID(attribute, id); value != "" && (!ok || back != value || !isText(id)) {
				t.Errorf("%q became %q and then %q", value, id, back)
			}
		}
	})
}

func FuzzADNHoldsItsChildren(f *testing.F) {
	for _, seed := range []string{`CN=Smith\, J,DC=Test`, "b=1+a=2,o=x", `cn=\c3\a9`, "cn=#0401", "", "=,"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		name, err := parseDN(text)
		if err != nil || len(name) == 0 {
			return
		}
		if child, err := parseDN("cn=x," + text); err == nil && (!child.within(name) || name.within(child)) {
			t.Errorf("%q does not hold its child", text)
		}
	})
}

func FuzzNoFailedBindIsAccepted(f *testing.F) {
	f.Add(uint16(49), "error, data 773, v1")
	f.Add(uint16(53), "Account inactivated")
	f.Add(uint16(14), "")
	f.Add(uint16(ldap.ErrorNetwork), "password expired, data 532")
	f.Fuzz(func(t *testing.T, code uint16, text string) {
		outcome := bindOutcome(activeDirectory, ldap.NewError(code, errors.New(text)), nil)
		if code != ldap.LDAPResultSuccess && (outcome == nil || code != ldap.LDAPResultInvalidCredentials && isRightPassword(outcome)) {
			t.Errorf("result %d with %q gave %v", code, text, outcome)
		}
	})
}

func FuzzValuesFromAServerAreReadSafely(f *testing.F) {
	f.Add(sid(1, 1001), "0-0")
	f.Add("\x01\xff", "0-*")
	f.Add("", "9-1")
	f.Fuzz(func(t *testing.T, value, bounds string) {
		entry := ldap.NewEntry("cn=x", map[string][]string{
			"objectSid": {value}, "primaryGroupID": {"513"}, "memberOf;range=" + bounds: {value},
		})
		if group, ok := primaryGroupSID(entry); ok && len(group) != len(value) {
			t.Errorf("the SID %x became %x", value, group)
		}
		if _, next, _ := rangeOf(entry, "memberOf", 0); (next == 0) != (bounds == "0-*") {
			t.Errorf("the range %q continues at %d", bounds, next)
		}
	})
}

func FuzzACAFileYieldsCertificatesOrAnError(f *testing.F) {
	authority := testenv.NewAuthority(f)
	for _, seed := range [][]byte{authority.PEM(), authority.Certificate.Raw, {0xff, 0xfe, '-'}, {}} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if config, err := (&Config{CA: append([]byte{}, data...)}).tlsConfig(); err == nil && (config.RootCAs == nil || config.RootCAs.Equal(x509.NewCertPool())) {
			t.Errorf("%q passed with no authority", data)
		}
	})
}
