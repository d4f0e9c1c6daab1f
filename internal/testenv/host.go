package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Host is a set of Unix accounts that only the programs given its Env can see.
// The real PAM and pam_unix read them, through pam_wrapper and nss_wrapper.
type Host struct {
	// Pamtester is a program whose service "gatehouse" is this host's.
	Pamtester string
	Env       []string

	dir    string
	passwd []string
	groups []string
}

// NewHost returns a host with no accounts.
func NewHost(t testing.TB) *Host {
	t.Helper()
	programs := Need(t, "pamtester", "flock", "openssl")
	library := func(name string) string {
		found, _ := filepath.Glob("/usr/lib/*/lib" + name + "_wrapper.so")
		if len(found) == 0 {
			Unavailable(t, "it needs the package lib%s-wrapper", name)
		}
		return found[0]
	}
	h := &Host{dir: t.TempDir()}
	h.Env = []string{
		"LD_PRELOAD=" + library("nss"),
		"NSS_WRAPPER_PASSWD=" + filepath.Join(h.dir, "passwd"), "NSS_WRAPPER_GROUP=" + filepath.Join(h.dir, "group"),
	}
	services := filepath.Join(h.dir, "pam.d")
	must(t, "making a directory", os.Mkdir(services, 0o700))
	writeFile(t, services, "other", []byte("auth required pam_deny.so\n"))
	// Copies of pam_wrapper race for the same few directories in /tmp, so they take turns.
	h.Pamtester = WriteProgram(t, h.dir, "pamtester", fmt.Sprintf(`#!/bin/sh
exec '%s' '%s' env LD_PRELOAD="%s $LD_PRELOAD" PAM_WRAPPER=1 PAM_WRAPPER_DISABLE_DEEPBIND=1 PAM_WRAPPER_SERVICE_DIR='%s' '%s' "$@"
`, programs[1], library("pam"), library("pam"), services, programs[0]))
	h.SetService(t, "auth required pam_unix.so nullok nodelay", "account required pam_unix.so")
	h.save(t)
	return h
}

// SetService replaces the lines of the PAM service.
func (h *Host) SetService(t testing.TB, lines ...string) {
	t.Helper()
	writeFile(t, h.dir, "pam.d/gatehouse", []byte(strings.Join(lines, "\n")+"\n"))
}

// AddUser adds an account, and a new group for each name. The primary group has
// the account's name and number.
func (h *Host) AddUser(t testing.TB, name string, uid int, password string, groups ...string) {
	t.Helper()
	h.passwd = append(h.passwd, fmt.Sprintf("%s:%s:%d:%[3]d:User %[1]s,Room 1,,:/nonexistent:/bin/sh\n", name, unixHash(t, password), uid))
	h.groups = append(h.groups, fmt.Sprintf("%s:x:%d:\n", name, uid))
	for _, group := range groups {
		h.groups = append(h.groups, fmt.Sprintf("%s:x:%d:%s\n", group, 30000+len(h.groups), name))
	}
	h.save(t)
}

// unixHash is empty for an empty password.
func unixHash(t testing.TB, password string) string {
	t.Helper()
	if password == "" {
		return ""
	}
	cmd := exec.Command("openssl", "passwd", "-6", "-stdin")
	cmd.Stdin = strings.NewReader(password + "\n")
	hash, err := cmd.Output()
	must(t, "hashing a password", err)
	return strings.TrimSpace(string(hash))
}

// RemoveUser deletes an account.
func (h *Host) RemoveUser(t testing.TB, name string) {
	t.Helper()
	h.passwd = slices.DeleteFunc(h.passwd, func(line string) bool { return strings.HasPrefix(line, name+":") })
	h.save(t)
}

func (h *Host) save(t testing.TB) {
	t.Helper()
	writeFile(t, h.dir, "passwd", []byte(strings.Join(h.passwd, "")))
	writeFile(t, h.dir, "group", []byte(strings.Join(h.groups, "")))
}

// WriteProgram saves a script that can be run, and returns its path.
func WriteProgram(t testing.TB, dir, name, text string) string {
	t.Helper()
	// Another process writes it. A file that we had open could be held open by a
	// parallel test's fork, and would then fail to run with "text file busy".
	path := filepath.Join(dir, name)
	cmd := exec.Command(Need(t, "sh")[0], "-c", `cat > "$0" && chmod 700 "$0"`, path)
	cmd.Stdin = strings.NewReader(text)
	must(t, "writing "+name, cmd.Run())
	return path
}
