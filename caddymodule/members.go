package caddymodule

import (
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
)

// Members are the holders of a privilege.
type Members struct {
	// The full DNs of groups in the default domain's directory.
	Groups []string `json:"groups,omitempty"`

	// User names, as applications receive them.
	Users []string `json:"users,omitempty"`
}

// parse reads "<group DN>..." or "user <name>...".
func (m *Members) parse(d *caddyfile.Dispenser) error {
	if d.NextArg() {
		if d.Val() == "user" {
			return list(&m.Users, nil)(d)
		}
		d.Prev()
	}
	return list(&m.Groups, unlessPlaceholder(func(group string) error {
		_, err := parseGroup(group)
		return err
	}))(d)
}

func parseGroup(text string) (*ldap.DN, error) {
	dn, err := ldap.ParseDN(text)
	if err != nil || len(dn.RDNs) < 2 {
		return nil, fmt.Errorf("%q is not a group's full DN, and anyone who can create a group could choose a bare name; "+
			"write the DN, in double quotes if it holds spaces, or `user <name>`", text)
	}
	return dn, nil
}

func (m Members) resolve(option string) (members engine.Members, _ error) {
	users, err := expandAll(option, m.Users)
	if err != nil {
		return members, err
	}
	for _, user := range users {
		members.Users = append(members.Users, delegate.NormalizeName(user))
	}
	groups, err := expandAll(option, m.Groups)
	for _, group := range groups {
		dn, err := parseGroup(group)
		if err != nil {
			return members, fmt.Errorf("%s: %w", option, err)
		}
		members.Groups = append(members.Groups, dn)
	}
	return members, err
}
