package testenv

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"

	"github.com/go-ldap/ldap/v3"
	"golang.org/x/text/encoding/unicode"
)

const (
	sambaBase     = "DC=corp,DC=example,DC=test"
	sambaRealm    = "corp.example.test"
	sambaPolicies = "CN=Password Settings Container,CN=System," + sambaBase

	year2000 = "125911584000000000" // in ticks of 100 ns from 1601
)

// ActiveDirectory is a Samba domain controller for corp.example.test, whose
// short name is CORP. Users are under ou=people and groups under ou=groups.
// Every user is also in Domain Users, the primary group. As on Windows, the
// previous password keeps working for a while after a change.
type ActiveDirectory struct {
	*Directory

	// CatalogURL is the Global Catalog, over TLS.
	CatalogURL string

	dir string
}

var sharedSamba = shared[ActiveDirectory]{name: "samba"}

// SharedActiveDirectory returns the one domain controller of this test
// process, which is slow to make. A test that changes an account must add its
// own. The package's TestMain must call [Main].
func SharedActiveDirectory(t testing.TB) *ActiveDirectory {
	t.Helper()
	programs := Need(t, "samba", "samba-tool")
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		Unavailable(t, "Samba needs root on Linux, to listen on ports 389 and 636 of a loopback address of its own")
	}
	if _, err := os.Stat("/usr/share/samba/setup/ad-schema"); err != nil {
		Unavailable(t, "it needs the package samba-ad-provision: %v", err)
	}

	return sharedSamba.get(t, func() *ActiveDirectory {
		s := &ActiveDirectory{dir: sharedSamba.dir}
		s.start(t, programs[0], programs[1])
		return s
	})
}

// backdateScript writes to the database, with the control that gets past the
// password module: over LDAP nobody may set pwdLastSet to a date.
const backdateScript = `
import sys, ldb
from samba import auth, param, samdb
settings = param.LoadParm()
settings.load(sys.argv[1])
db = samdb.SamDB(session_info=auth.system_session(), lp=settings)
change = ldb.Message.from_dict(db, {"dn": sys.argv[2], "pwdLastSet": sys.argv[3]}, ldb.FLAG_MOD_REPLACE)
db.modify(change, controls=["local_oid:1.3.6.1.4.1.7165.4.3.12:0"])
`

func (s *ActiveDirectory) expirePassword(t testing.TB, name string) {
	t.Helper()
	// Samba's modules are installed for the system's Python, not for PATH's.
	python := Need(t, "/usr/bin/python3")[0]
	script := exec.Command(python, "-c", backdateScript, s.configFile(), s.userDN(name), year2000)
	startProcess(t, filepath.Join(t.TempDir(), "backdate.log"), script).finish(t)
}

func (s *ActiveDirectory) configFile() string { return filepath.Join(s.dir, "etc", "smb.conf") }

func (s *ActiveDirectory) start(t testing.TB, samba, sambaTool string) {
	t.Helper()
	address := freeLoopbackAddress(t)
	s.CatalogURL = "ldaps://" + address + ":3269"
	s.Directory = &Directory{
		URL:      "ldaps://" + address,
		PlainURL: "ldap://" + address,
		BaseDN:   sambaBase,
		BindDN:   "service@" + sambaRealm,
		Password: Password,
		adminDN:  "CN=Administrator,CN=Users," + sambaBase,
		schema:   s,
	}
	certificate, key := s.issueCertificates(t, s.dir, address)

	// The empty file keeps the machine's own smb.conf out of it.
	provision := exec.Command(sambaTool, "domain", "provision", "--configfile", writeFile(t, s.dir, "empty.conf", nil),
		"--targetdir", s.dir, "--realm", sambaRealm, "--domain", "CORP", "--host-name", "dc1", "--host-ip", address,
		"--server-role", "dc", "--dns-backend", "NONE", "--adminpass", Password)
	for _, option := range []string{
		"server services = ldap",
		"interfaces = " + address + "/8",
		"bind interfaces only = yes",
		"tls cafile = " + s.CAFile,
		"tls certfile = " + certificate,
		"tls keyfile = " + key,
		"pid directory = " + s.dir,
		"ncalrpc dir = " + filepath.Join(s.dir, "rpc"),
		"log file = " + filepath.Join(s.dir, "samba.log"),
	} {
		provision.Args = append(provision.Args, "--option", option)
	}
	provision.Env = append(os.Environ(), "TDB_NO_FSYNC=1")
	startProcess(t, filepath.Join(s.dir, "provision.log"), provision).finish(t)

	server := exec.Command(samba, "--interactive", "--model", "single", "--configfile", s.configFile())
	server.Env = provision.Env
	sharedSamba.process = startProcess(t, filepath.Join(s.dir, "output.log"), server)
	sharedSamba.process.await(t, s.answers)

	s.Set(t, s.BaseDN, "minPwdAge", "0")
	s.Set(t, s.BaseDN, "minPwdLength", "10")
	s.Add(t, "ou=people,"+s.BaseDN, Attributes{"objectClass": {"organizationalUnit"}})
	s.Add(t, "ou=groups,"+s.BaseDN, Attributes{"objectClass": {"organizationalUnit"}})
	s.AddUser(t, User{Name: "service"})
	s.addFixtures(t)
}

// freeLoopbackAddress gives each controller an address of its own, because its
// ports are fixed and test packages run side by side.
func freeLoopbackAddress(t testing.TB) string {
	t.Helper()
	var err error
	for range 10 {
		var b [3]byte
		rand.Read(b[:])
		address := fmt.Sprintf("127.%d.%d.%d", 1+b[0]%254, b[1], 1+b[2]%254)
		var listener net.Listener
		listener, err = net.Listen("tcp", address+":389")
		if err == nil {
			listener.Close()
			return address
		}
	}
	Unavailable(t, "Samba needs port 389 of a loopback address: %v", err)
	return ""
}

func (s *ActiveDirectory) userDN(name string) string {
	return "cn=" + ldap.EscapeDN(name) + ",ou=people," + s.BaseDN
}

func (s *ActiveDirectory) addUser(t testing.TB, user User) {
	t.Helper()
	password, err := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(`"` + Password + `"`)
	must(t, "encoding a password", err)
	s.Add(t, s.userDN(user.Name), Attributes{
		"objectClass":        {"user"},
		"sAMAccountName":     {user.Name},
		"userPrincipalName":  {user.Name + "@" + sambaRealm},
		"displayName":        {user.FullName},
		"mail":               {user.Email},
		"unicodePwd":         {password},
		"userAccountControl": {"512"},
	})
	if user.MustChange {
		s.Set(t, s.userDN(user.Name), "pwdLastSet", "0")
	}
}

func (s *ActiveDirectory) addGroup(t testing.TB, name string) {
	t.Helper()
	s.Add(t, s.GroupDN(name), Attributes{"objectClass": {"group"}})
}

func (s *ActiveDirectory) disable(t testing.TB, name string) {
	t.Helper()
	s.Set(t, s.userDN(name), "userAccountControl", "514")
}

func (s *ActiveDirectory) expire(t testing.TB, name string) {
	t.Helper()
	s.Set(t, s.userDN(name), "accountExpires", year2000)
}

// lock earns the lock, because no administrator can set one.
func (s *ActiveDirectory) lock(t testing.TB, name string) {
	t.Helper()
	s.lockAfter(t, name, 1)
	if conn, err := s.connect(s.userDN(name), "wrong"); err == nil {
		conn.Close()
		t.Fatal("Samba accepted a wrong password")
	}
}

func (s *ActiveDirectory) rename(t testing.TB, name, newName string) {
	t.Helper()
	s.Admin(t, func(conn *ldap.Conn) error {
		return conn.ModifyDN(ldap.NewModifyDNRequest(s.userDN(name), "cn="+ldap.EscapeDN(newName), true, ""))
	})
	s.Set(t, s.userDN(newName), "sAMAccountName", newName)
	s.Set(t, s.userDN(newName), "userPrincipalName", newName+"@"+sambaRealm)
}

func (s *ActiveDirectory) remove(t testing.TB, name string) {
	t.Helper()
	s.Admin(t, func(conn *ldap.Conn) error { return conn.Del(ldap.NewDelRequest(s.userDN(name), nil)) })
}

// lockAfter makes the directory lock one user after that many wrong passwords.
func (s *ActiveDirectory) lockAfter(t testing.TB, user string, failures int) {
	t.Helper()
	const day, sixWeeks = "-864000000000", "-36288000000000" // in negative ticks of 100 ns
	s.Add(t, "cn="+rand.Text()+","+sambaPolicies, Attributes{
		"objectClass":                              {"msDS-PasswordSettings"},
		"msDS-PSOAppliesTo":                        {s.userDN(user)},
		"msDS-PasswordSettingsPrecedence":          {"1"},
		"msDS-MaximumPasswordAge":                  {sixWeeks},
		"msDS-MinimumPasswordAge":                  {"0"},
		"msDS-MinimumPasswordLength":               {"10"},
		"msDS-PasswordHistoryLength":               {"3"},
		"msDS-PasswordComplexityEnabled":           {"TRUE"},
		"msDS-PasswordReversibleEncryptionEnabled": {"FALSE"},
		"msDS-LockoutThreshold":                    {strconv.Itoa(failures)},
		"msDS-LockoutDuration":                     {day},
		"msDS-LockoutObservationWindow":            {day},
	})
}
