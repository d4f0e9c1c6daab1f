package testenv

import (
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
include {schemas}/dyngroup.schema
modulepath {modules}
moduleload back_mdb
moduleload ppolicy
moduleload memberof
moduleload dynlist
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
	standardTree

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
	s := &OpenLDAP{PolicyDN: "cn=policy," + standardBase, program: program, dir: dirInMemory(t)}
	s.describe(t, s, "cn=admin,"+standardBase)
	certificate, key := s.issueCertificates(t, s.dir, "127.0.0.1")
	writeFile(t, s.dir, "slapd.conf", []byte(strings.NewReplacer(
		"{schemas}", slapdSchemas, "{modules}", slapdModules, "{base}", standardBase, "{password}", Password,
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

// RestartWith restarts the server with one more line in the database's section of slapd.conf.
func (s *OpenLDAP) RestartWith(t testing.TB, line string) {
	t.Helper()
	config, err := os.ReadFile(filepath.Join(s.dir, "slapd.conf"))
	must(t, "reading slapd.conf", err)
	writeFile(t, s.dir, "slapd.conf", []byte(strings.Replace(string(config), "dbnosync\n", "dbnosync\n"+line+"\n", 1)))
	s.Restart(t)
}

func (s *OpenLDAP) expirePassword(t testing.TB, name string) {
	t.Helper()
	s.setOperational(t, name, "pwdChangedTime", "20000101000000Z")
}

func (s *OpenLDAP) addTree(t testing.TB) {
	t.Helper()
	s.Add(t, s.BaseDN, Attributes{"objectClass": {"domain"}})
	s.addBranches(t)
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

func (s *OpenLDAP) addUser(t testing.TB, user User) {
	t.Helper()
	attributes := personAttributes(user)
	if user.MustChange {
		attributes["pwdReset"] = []string{"TRUE"}
	}
	s.Add(t, s.userDN(user.Name), attributes)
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

func (s *OpenLDAP) setOperational(t testing.TB, user, attribute, value string) {
	t.Helper()
	relaxRules := ldap.NewControlString("1.3.6.1.4.1.4203.666.5.12", true, "")
	request := ldap.NewModifyRequest(s.userDN(user), []ldap.Control{relaxRules})
	request.Replace(attribute, []string{value})
	s.modify(t, request)
}
