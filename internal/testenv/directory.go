package testenv

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/go-ldap/ldap/v3"
)

// Password is the first password of every account in every test directory.
const Password = "Tr0ubadour-gate!"

// Directory is a running LDAP server, [OpenLDAP], [Directory389] or
// [ActiveDirectory]. All start with these accounts:
//
//	alice       Alice Example, alice@example.test; in engineers, which is in staff
//	bob         Bob Example, bob@example.test; in staff
//	zoe         Zoë Müller (Ops), no mail; in engineers
//	disabled, expired, locked, mustchange: each in the state that it names
//
// A new password needs ten characters and must differ from recent ones; Active
// Directory also wants three kinds of character. Wrong passwords lock nobody.
type Directory struct {
	URL      string // ldaps://
	PlainURL string // ldap://, which offers StartTLS
	BaseDN   string
	BindDN   string // the service account, which is no administrator
	Password string // always [Password]
	CAFile   string // PEM

	Authority *Authority

	adminDN  string
	identity tls.Certificate
	schema   schema
}

// schema is what differs between kinds of directory.
type schema interface {
	addUser(t testing.TB, user User)
	addGroup(t testing.TB, name string)
	disable(t testing.TB, name string)
	expire(t testing.TB, name string)
	expirePassword(t testing.TB, name string)
	lock(t testing.TB, name string)
	rename(t testing.TB, name, newName string)
	remove(t testing.TB, name string)
	userDN(name string) string
}

// User describes an account to add. Only Name is required.
type User struct {
	Name       string
	FullName   string
	Email      string
	Groups     []string // these must exist
	MustChange bool     // the password must be changed at the first login
}

// Attributes holds the values of an entry by attribute name.
type Attributes map[string][]string

// UserDN returns the DN of the user with that name.
func (d *Directory) UserDN(name string) string { return d.schema.userDN(name) }

// GroupDN returns the DN of the group with that name.
func (d *Directory) GroupDN(name string) string {
	return "cn=" + ldap.EscapeDN(name) + ",ou=groups," + d.BaseDN
}

// AddUser adds an account whose password is [Password].
func (d *Directory) AddUser(t testing.TB, user User) {
	t.Helper()
	if user.FullName == "" {
		user.FullName = user.Name
	}
	d.schema.addUser(t, user)
	for _, group := range user.Groups {
		d.AddToGroup(t, user.Name, group)
	}
}

// AddGroup adds a group with no users, as a member of the parent groups.
func (d *Directory) AddGroup(t testing.TB, name string, parents ...string) {
	t.Helper()
	d.schema.addGroup(t, name)
	for _, parent := range parents {
		d.AddValues(t, d.GroupDN(parent), "member", d.GroupDN(name))
	}
}

// AddToGroup makes the user a direct member of the group.
func (d *Directory) AddToGroup(t testing.TB, user, group string) {
	t.Helper()
	d.AddValues(t, d.GroupDN(group), "member", d.UserDN(user))
}

// RemoveFromGroup ends a direct membership.
func (d *Directory) RemoveFromGroup(t testing.TB, user, group string) {
	t.Helper()
	request := ldap.NewModifyRequest(d.GroupDN(group), nil)
	request.Delete("member", []string{d.UserDN(user)})
	d.modify(t, request)
}

// Disable turns an account off, as an administrator would.
func (d *Directory) Disable(t testing.TB, user string) { t.Helper(); d.schema.disable(t, user) }

// Expire puts the end of an account's validity in the past.
func (d *Directory) Expire(t testing.TB, user string) { t.Helper(); d.schema.expire(t, user) }

// ExpirePassword makes the user's password older than the policy allows.
func (d *Directory) ExpirePassword(t testing.TB, user string) {
	t.Helper()
	d.schema.expirePassword(t, user)
}

// Lock locks an account as too many wrong passwords would.
func (d *Directory) Lock(t testing.TB, user string) { t.Helper(); d.schema.lock(t, user) }

// Delete removes an account and its memberships.
func (d *Directory) Delete(t testing.TB, user string) { t.Helper(); d.schema.remove(t, user) }

// Rename changes an account's login name and DN. Its id and groups stay.
func (d *Directory) Rename(t testing.TB, user, newName string) {
	t.Helper()
	d.schema.rename(t, user, newName)
}

// Add adds any entry. Empty values are left out.
func (d *Directory) Add(t testing.TB, dn string, attributes Attributes) {
	t.Helper()
	request := ldap.NewAddRequest(dn, nil)
	for name, values := range attributes {
		if len(values) > 0 && values[0] != "" {
			request.Attribute(name, values)
		}
	}
	d.Admin(t, func(conn *ldap.Conn) error { return conn.Add(request) })
}

// Set replaces the values of an attribute.
func (d *Directory) Set(t testing.TB, dn, attribute string, values ...string) {
	t.Helper()
	request := ldap.NewModifyRequest(dn, nil)
	request.Replace(attribute, values)
	d.modify(t, request)
}

// SetPassword gives an entry of OpenLDAP or 389 a password that need not be changed.
func (d *Directory) SetPassword(t testing.TB, dn, password string) {
	t.Helper()
	d.Set(t, dn, "userPassword", Password)
	conn, err := d.connect(dn, Password)
	must(t, "connecting as "+dn, err)
	defer conn.Close()
	_, err = conn.PasswordModify(ldap.NewPasswordModifyRequest("", Password, password))
	must(t, "changing a password", err)
}

// AddValues adds to the values of an attribute.
func (d *Directory) AddValues(t testing.TB, dn, attribute string, values ...string) {
	t.Helper()
	request := ldap.NewModifyRequest(dn, nil)
	request.Add(attribute, values)
	d.modify(t, request)
}

// Admin runs work on a connection that is bound as the administrator.
func (d *Directory) Admin(t testing.TB, work func(*ldap.Conn) error) {
	t.Helper()
	conn, err := d.connect(d.adminDN, Password)
	must(t, "connecting as the directory's administrator", err)
	defer conn.Close()
	must(t, "administering the directory", work(conn))
}

func (d *Directory) modify(t testing.TB, request *ldap.ModifyRequest) {
	t.Helper()
	d.Admin(t, func(conn *ldap.Conn) error { return conn.Modify(request) })
}

func (d *Directory) connect(dn, password string) (*ldap.Conn, error) {
	conn, err := ldap.DialURL(d.URL, ldap.DialWithTLSConfig(d.clientConfig()))
	if err != nil {
		return nil, err
	}
	conn.SetTimeout(time.Minute)
	if err := conn.Bind(dn, password); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// clientConfig carries a certificate, for a server that is set to demand one.
func (d *Directory) clientConfig() *tls.Config {
	config := d.Authority.ClientConfig()
	config.Certificates = []tls.Certificate{d.identity}
	return config
}

// issueCertificates sets up TLS for a server at that address, and returns the
// files that the server needs.
func (d *Directory) issueCertificates(t testing.TB, dir, address string) (certificateFile, keyFile string) {
	t.Helper()
	d.Authority = NewAuthority(t)
	d.CAFile = writeFile(t, dir, "ca.pem", d.Authority.PEM())
	certificate, key := d.Authority.Issue(t, address)
	var err error
	d.identity, err = tls.X509KeyPair(certificate, key)
	must(t, "loading a certificate", err)
	return writeFile(t, dir, "server.pem", certificate), writeFile(t, dir, "server.key", key)
}

func (d *Directory) answers() error {
	conn, err := d.connect(d.adminDN, Password)
	if err != nil {
		return err
	}
	return conn.Close()
}

func (d *Directory) addFixtures(t testing.TB) {
	t.Helper()
	d.AddGroup(t, "staff")
	d.AddGroup(t, "engineers", "staff")
	for _, user := range []User{
		{Name: "alice", FullName: "Alice Example", Email: "alice@example.test", Groups: []string{"engineers"}},
		{Name: "bob", FullName: "Bob Example", Email: "bob@example.test", Groups: []string{"staff"}},
		{Name: "zoe", FullName: "Zoë Müller (Ops)", Groups: []string{"engineers"}},
		{Name: "disabled"},
		{Name: "expired"},
		{Name: "locked"},
		{Name: "mustchange", MustChange: true},
	} {
		d.AddUser(t, user)
	}
	d.Disable(t, "disabled")
	d.Expire(t, "expired")
	d.Lock(t, "locked")
}
