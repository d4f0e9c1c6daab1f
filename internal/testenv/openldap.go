package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-ldap/ldap/v3"
)

const (
	slapdSchemas = "/etc/ldap/schema"
	slapdModules = "/usr/lib/ldap"
	slapdBase    = "dc=example,dc=test"

	generalizedTime = "20060102150405Z"
)

// The server accepts a DN with an empty password, as Active Directory does, so
// that a client which sends one is caught. The service account may write
// passwords but not read them, which lets it replace an expired one.
const slapdConfig = `
include {schemas}/core.schema
include {schemas}/cosine.schema
include {schemas}/nis.schema
include {schemas}/inetorgperson.schema
modulepath {modules}
moduleload back_mdb
moduleload ppolicy
moduleload memberof
TLSCACertificateFile "{ca}"
TLSCertificateFile "{certificate}"
TLSCertificateKeyFile "{key}"
allow bind_anon_dn

database mdb
directory "{dir}"
maxsize 268435456
dbnosync
suffix "{base}"
rootdn "cn=admin,{base}"
rootpw {password}
index objectClass,entryUUID,uid,mail,member,uniqueMember,memberUid eq
{extra}
access to attrs=userPassword by self =wx by dn.exact="cn=service,{base}" =wx by * auth
access to * by users read by * auth
overlay ppolicy
ppolicy_default "cn=policy,{base}"
ppolicy_hash_cleartext
ppolicy_use_lockout
`

// OpenLDAP is a slapd with the password-policy overlay. Users are under
// ou=people; groups are groupOfNames under ou=groups, and there is no memberOf.
type OpenLDAP struct {
	*Directory

	// PolicyDN is the entry of the password policy that applies to everyone.
	PolicyDN string

	program, dir string
	process      *process
}

// StartOpenLDAP starts a server that lasts as long as the test. Each extra
// line joins the database's section of slapd.conf, ahead of the access rules.
func StartOpenLDAP(t testing.TB, extra ...string) *OpenLDAP {
	t.Helper()
	program := Need(t, "slapd")[0]
	for _, dir := range []string{slapdSchemas, slapdModules} {
		if _, err := os.Stat(dir); err != nil {
			Unavailable(t, "it needs slapd as Debian packages it: %v", err)
		}
	}
	port, tlsPort := FreePort(t), FreePort(t)
	for tlsPort == port {
		tlsPort = FreePort(t)
	}
	s := &OpenLDAP{PolicyDN: "cn=policy," + slapdBase, program: program, dir: t.TempDir()}
	s.Directory = &Directory{
		URL:      fmt.Sprintf("ldaps://127.0.0.1:%d", tlsPort),
		PlainURL: fmt.Sprintf("ldap://127.0.0.1:%d", port),
		BaseDN:   slapdBase,
		BindDN:   "cn=service," + slapdBase,
		Password: Password,
		adminDN:  "cn=admin," + slapdBase,
		schema:   s,
	}
	certificate, key := s.issueCertificates(t, s.dir, "127.0.0.1")
	writeFile(t, s.dir, "slapd.conf", []byte(strings.NewReplacer(
		"{schemas}", slapdSchemas, "{modules}", slapdModules, "{base}", slapdBase, "{password}", Password,
		"{ca}", s.CAFile, "{certificate}", certificate, "{key}", key, "{dir}", s.dir,
		"{extra}", strings.Join(extra, "\n"),
	).Replace(slapdConfig)))

	t.Cleanup(s.Stop)
	s.Restart(t)
	s.addTree(t)
	s.addFixtures(t)
	return s
}

// Stop ends the server abruptly. Its data stays.
func (s *OpenLDAP) Stop() {
	if s.process != nil {
		s.process.stop()
		s.process = nil
	}
}

// Restart starts the server on the same ports, stopping it first if it runs.
func (s *OpenLDAP) Restart(t testing.TB) {
	t.Helper()
	s.Stop()
	// Any debug level keeps slapd in the foreground; this one prints only errors.
	cmd := exec.Command(s.program, "-d", "none", "-f", filepath.Join(s.dir, "slapd.conf"), "-h", s.URL+" "+s.PlainURL)
	s.process = startProcess(t, filepath.Join(s.dir, "slapd.log"), cmd)
	s.process.await(t, s.answers)
}

func (s *OpenLDAP) expirePassword(t testing.TB, name string) {
	t.Helper()
	s.setOperational(t, name, "pwdChangedTime", "20000101000000Z")
}

func (s *OpenLDAP) addTree(t testing.TB) {
	t.Helper()
	s.Add(t, s.BaseDN, Attributes{"objectClass": {"domain"}})
	s.Add(t, "ou=people,"+s.BaseDN, Attributes{"objectClass": {"organizationalUnit"}})
	s.Add(t, "ou=groups,"+s.BaseDN, Attributes{"objectClass": {"organizationalUnit"}})
	s.Add(t, s.PolicyDN, Attributes{
		"objectClass":     {"applicationProcess", "pwdPolicy"},
		"pwdAttribute":    {"userPassword"},
		"pwdCheckQuality": {"1"},
		"pwdMinLength":    {"10"},
		"pwdInHistory":    {"3"},
		"pwdMaxAge":       {"31536000"},
		"pwdLockout":      {"TRUE"},
		"pwdMustChange":   {"TRUE"},
	})
	s.Add(t, s.BindDN, Attributes{
		"objectClass":  {"applicationProcess", "simpleSecurityObject"},
		"userPassword": {Password},
	})
}

func (s *OpenLDAP) userDN(name string) string {
	return "uid=" + ldap.EscapeDN(name) + ",ou=people," + s.BaseDN
}

func (s *OpenLDAP) addUser(t testing.TB, user User) {
	t.Helper()
	attributes := Attributes{
		"objectClass":  {"inetOrgPerson"},
		"uid":          {user.Name},
		"cn":           {user.FullName},
		"sn":           {user.FullName},
		"mail":         {user.Email},
		"userPassword": {Password},
	}
	if user.MustChange {
		attributes["pwdReset"] = []string{"TRUE"}
	}
	s.Add(t, s.userDN(user.Name), attributes)
}

func (s *OpenLDAP) addGroup(t testing.TB, name string) {
	t.Helper()
	// The schema allows no empty group.
	s.Add(t, s.GroupDN(name), Attributes{"objectClass": {"groupOfNames"}, "member": {s.adminDN}})
}

func (s *OpenLDAP) disable(t testing.TB, name string) {
	t.Helper()
	s.setOperational(t, name, "pwdAccountLockedTime", "000001010000Z")
}

func (s *OpenLDAP) expire(t testing.TB, name string) {
	t.Helper()
	s.setOperational(t, name, "pwdEndTime", "20000101000000Z")
}

func (s *OpenLDAP) lock(t testing.TB, name string) {
	t.Helper()
	s.setOperational(t, name, "pwdAccountLockedTime", time.Now().Add(-time.Minute).UTC().Format(generalizedTime))
}

func (s *OpenLDAP) rename(t testing.TB, name, newName string) {
	t.Helper()
	groups := s.leaveGroups(t, name)
	s.Admin(t, func(conn *ldap.Conn) error {
		return conn.ModifyDN(ldap.NewModifyDNRequest(s.userDN(name), "uid="+ldap.EscapeDN(newName), true, ""))
	})
	for _, group := range groups {
		s.AddValues(t, group.DN, "member", s.userDN(newName))
	}
}

func (s *OpenLDAP) remove(t testing.TB, name string) {
	t.Helper()
	s.leaveGroups(t, name)
	s.Admin(t, func(conn *ldap.Conn) error { return conn.Del(ldap.NewDelRequest(s.userDN(name), nil)) })
}

// leaveGroups does the work of the refint overlay, which would do it in the
// background, at a time that a test cannot wait for.
func (s *OpenLDAP) leaveGroups(t testing.TB, name string) []*ldap.Entry {
	t.Helper()
	var groups *ldap.SearchResult
	s.Admin(t, func(conn *ldap.Conn) (err error) {
		groups, err = conn.Search(&ldap.SearchRequest{
			BaseDN: s.BaseDN,
			Scope:  ldap.ScopeWholeSubtree,
			Filter: "(member=" + ldap.EscapeFilter(s.userDN(name)) + ")",
		})
		return err
	})
	for _, group := range groups.Entries {
		request := ldap.NewModifyRequest(group.DN, nil)
		request.Delete("member", []string{s.userDN(name)})
		s.modify(t, request)
	}
	return groups.Entries
}

func (s *OpenLDAP) setOperational(t testing.TB, user, attribute, value string) {
	t.Helper()
	relaxRules := ldap.NewControlString("1.3.6.1.4.1.4203.666.5.12", true, "")
	request := ldap.NewModifyRequest(s.userDN(user), []ldap.Control{relaxRules})
	request.Replace(attribute, []string{value})
	s.modify(t, request)
}
