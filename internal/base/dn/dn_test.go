package dn

import "testing"

func TestOnlySpellingsOfOneDNShareAKey(t *testing.T) {
	const admins = "cn=IT Admins+ou=x,dc=example,dc=com"
	for other, same := range map[string]bool{
		"OU=X+CN=it admins, DC=Example, DC=com": true,
		`cn=IT\20Admins+ou=x,dc=example,dc=com`: true,
		"cn=İT Admins+ou=x,dc=example,dc=com":   false,
		`cn=IT Admins\+ou=x,dc=example,dc=com`:  false,
		`cn=IT Admins+ou=x\,dc=example,dc=com`:  false,
		"cn=IT Admins+ou=x,dc=example":          false,
	} {
		if got := Key(other) == Key(admins); got != same || Key(other) == "" {
			t.Errorf("%s has the key %q, and %s has %q", other, Key(other), admins, Key(admins))
		}
	}
}

func TestARoleIsNoDN(t *testing.T) {
	if keys := Keys("admins", "", "*", "cn=a,,dc=com"); len(keys) != 0 {
		t.Errorf("got the keys %q", keys)
	}
	if name := Name(`CN=Smith\, Jones,DC=example`); name != "Smith, Jones" {
		t.Errorf("got the name %q", name)
	}
}
