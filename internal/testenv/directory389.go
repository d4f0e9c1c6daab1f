package testenv

import (
	"crypto/rand"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

const (
	template389 = "/usr/share/dirsrv/data/template-dse.ldif"

	maxFailures389 = "32767"
	farFuture      = "20371231000000Z"
)

// settings389 joins cn=config. The cheap hash keeps binds quick. By default, a password
// may share no three letters with its owner's name, which a random name sometimes does.
const settings389 = `
nsslapd-listenhost: 127.0.0.1
nsslapd-securelistenhost: 127.0.0.1
nsslapd-security: on
nsslapd-secureport: %d
nsslapd-threadnumber: 8
passwordStorageScheme: SSHA512
passwordTrackUpdateTime: on
passwordExp: on
passwordMustChange: on
passwordHistory: on
passwordCheckSyntax: on
passwordMinLength: 10
passwordMinCategories: 1
passwordMinTokenLength: 64
passwordLockout: on
passwordMaxFailure: ` + maxFailures389

// Directory389 is a 389 Directory Server, laid out as [OpenLDAP] is. It records
// when passwords change, and its memberOf plug-in is off. The service account
// may write passwords but not read them. The account policy plug-in is on, with no policy.
type Directory389 struct{ standardTree }

var shared389 = shared[Directory389]{name: "389ds"}

// Shared389 returns the one 389 Directory Server of this test process. A test
// that changes an account must add its own. The package's TestMain must call [Main].
func Shared389(t testing.TB) *Directory389 {
	t.Helper()
	programs := Need(t, "ns-slapd", "openssl", "certutil", "pk12util")
	if _, err := os.Stat(template389); err != nil {
		Unavailable(t, "it needs 389-ds-base as Debian packages it: %v", err)
	}
	return shared389.get(t, func() *Directory389 {
		s, dir := new(Directory389), shared389.dir
		port, tlsPort := s.describe(t, s, "cn=Directory Manager")
		s.importCertificate(t, dir, programs[1], programs[2], programs[3])
		configure389(t, dir, port, tlsPort)

		// dscreate would listen on every address and write under /etc. Any debug
		// level keeps the server in the foreground.
		server := exec.Command(programs[0], "-d", "0", "-D", dir, "-i", filepath.Join(dir, "pid"))
		shared389.process = startProcess(t, filepath.Join(dir, "output.log"), server)
		shared389.process.await(t, s.answers)
		s.populate(t)
		s.addFixtures(t)
		return s
	})
}

// importCertificate fills an NSS database, the only place where 389 looks for its key.
func (s *Directory389) importCertificate(t testing.TB, dir, openssl, certutil, pk12util string) {
	t.Helper()
	certificate, key := s.issueCertificates(t, dir, "127.0.0.1")
	bundle := filepath.Join(dir, "server.p12")
	for _, step := range []*exec.Cmd{
		exec.Command(openssl, "pkcs12", "-export", "-name", "Server-Cert", "-in", certificate, "-inkey", key, "-passout", "pass:", "-out", bundle),
		exec.Command(certutil, "-N", "-d", dir, "--empty-password"),
		exec.Command(certutil, "-A", "-d", dir, "-n", "CA", "-t", "CT,,", "-i", s.CAFile),
		exec.Command(pk12util, "-i", bundle, "-d", dir, "-W", ""),
	} {
		startProcess(t, filepath.Join(dir, "certificate.log"), step).finish(t)
	}
}

func configure389(t testing.TB, dir string, port, tlsPort int) {
	t.Helper()
	for _, sub := range []string{"schema", "db"} {
		must(t, "making a directory", os.Mkdir(filepath.Join(dir, sub), 0o700))
	}
	for name, source := range map[string]string{
		"certmap.conf":          "/etc/dirsrv/config/certmap.conf",
		"slapd-collations.conf": "/etc/dirsrv/config/slapd-collations.conf",
		"schema/99user.ldif":    "/etc/dirsrv/schema/99user.ldif",
	} {
		content, err := os.ReadFile(source)
		must(t, "reading 389's defaults", err)
		writeFile(t, dir, name, content)
	}
	template, err := os.ReadFile(template389)
	must(t, "reading 389's template", err)
	account, err := user.Current()
	must(t, "finding our own account", err)

	hash := sha512.Sum512([]byte(Password))
	config := strings.NewReplacer(
		"%schema_dir%", filepath.Join(dir, "schema"), "%db_dir%", filepath.Join(dir, "db"), "%db_home_dir%", filepath.Join(dir, "db"),
		"%db_lib%", "bdb", "%fqdn%", "localhost", "%ds_user%", account.Username, "%ds_suffix%", standardBase,
		"%rootdn%", "cn=Directory Manager", "%ds_passwd%", "{SHA512}"+base64.StdEncoding.EncodeToString(hash[:]),
		"%ds_port%", strconv.Itoa(port)+fmt.Sprintf(settings389, tlsPort),
		"%ldapi_enabled%", "off", "%ldapi_autobind%", "off", "%ldapi%", filepath.Join(dir, "socket"),
		// Left alone, it sizes its caches by the machine's memory.
		"dn: cn=config,cn=ldbm database,cn=plugins,cn=config\n", "dn: cn=config,cn=ldbm database,cn=plugins,cn=config\n"+
			"nsslapd-cache-autosize: 1\nnsslapd-db-durable-transaction: off\n",
	).Replace(string(template))
	// By default, names must be ASCII.
	config = regexp.MustCompile(`(?is)(dn: cn=7-bit check,.*?pluginenabled:) on`).ReplaceAllString(config, "$1 off")
	config = regexp.MustCompile(`(?is)(dn: cn=Account Policy Plugin,.*?pluginenabled:) off`).ReplaceAllString(config, "$1 on")
	writeFile(t, dir, "dse.ldif", []byte(regexp.MustCompile(`%[a-z]+_dir%`).ReplaceAllLiteralString(config, dir)))
}

// Fresh389 returns a tree of the shared server that is the test's own, with the usual accounts.
// It is not the server's default tree.
func Fresh389(t testing.TB) *Directory389 {
	t.Helper()
	d := *Shared389(t).Directory
	s := &Directory389{standardTree{&d}}
	d.schema, d.BaseDN = s, "dc="+strings.ToLower(rand.Text()[:8])+",dc=test"
	d.BindDN = "cn=service," + d.BaseDN
	s.populate(t)
	s.addFixtures(t)
	return s
}

// ReferChanges makes the tree answer every change with a referral, as a read-only replica does.
func (s *Directory389) ReferChanges(t testing.TB, url string) {
	t.Helper()
	tree := `cn="` + s.BaseDN + `",cn=mapping tree,cn=config`
	s.Set(t, tree, "nsslapd-referral", url+"/"+s.BaseDN)
	s.Set(t, tree, "nsslapd-state", "referral on update")
}

// AddTree adds a naming context that all users may read, with a root of that class.
func (s *Directory389) AddTree(t testing.TB, suffix, class string) {
	t.Helper()
	database := rand.Text()
	s.Add(t, "cn="+database+",cn=ldbm database,cn=plugins,cn=config", Attributes{
		"objectClass": {"extensibleObject", "nsBackendInstance"}, "nsslapd-suffix": {suffix},
	})
	s.Add(t, `cn="`+suffix+`",cn=mapping tree,cn=config`, Attributes{
		"objectClass": {"extensibleObject", "nsMappingTree"}, "cn": {suffix},
		"nsslapd-state": {"backend"}, "nsslapd-backend": {database},
	})
	s.Add(t, suffix, Attributes{"objectClass": {class}, "aci": {
		`(targetattr!="userPassword")(version 3.0; acl "read"; allow (read,search,compare) userdn="ldap:///all";)`,
	}})
}

func (s *Directory389) populate(t testing.TB) {
	t.Helper()
	s.AddTree(t, s.BaseDN, "domain")
	s.addBranches(t)
	s.AddValues(t, s.BaseDN, "aci",
		`(targetattr="userPassword")(version 3.0; acl "change"; allow (write) userdn="ldap:///self" or userdn="ldap:///`+s.BindDN+`";)`)
	s.Add(t, s.BindDN, Attributes{"objectClass": {"person"}, "sn": {"service"}, "userPassword": {Password}})
	s.Set(t, s.BindDN, "passwordExpirationTime", farFuture)
}

func (s *Directory389) addUser(t testing.TB, user User) {
	t.Helper()
	s.Add(t, s.userDN(user.Name), personAttributes(user))
	expiry := farFuture
	if user.MustChange {
		expiry = "19700101000000Z" // how 389 marks a password that an administrator set
	}
	s.Set(t, s.userDN(user.Name), "passwordExpirationTime", expiry)
}

func (s *Directory389) disable(t testing.TB, name string) {
	t.Helper()
	s.Set(t, s.userDN(name), "nsAccountLock", "true")
}

func (s *Directory389) expire(t testing.TB, name string) {
	t.Helper()
	s.AddValues(t, s.userDN(name), "objectClass", "shadowAccount")
	s.Set(t, s.userDN(name), "shadowExpire", "10957")
}

func (s *Directory389) expirePassword(t testing.TB, name string) {
	t.Helper()
	s.Set(t, s.userDN(name), "passwordExpirationTime", "20000101000000Z")
}

func (s *Directory389) lock(t testing.TB, name string) {
	t.Helper()
	s.Set(t, s.userDN(name), "passwordRetryCount", maxFailures389)
	s.Set(t, s.userDN(name), "accountUnlockTime", farFuture)
}
