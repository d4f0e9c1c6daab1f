package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// PythonBackend is examples/http-backend, running.
type PythonBackend struct {
	URL, UsersFile string

	script string
}

// StartPythonBackend serves no users until one is added.
func StartPythonBackend(t testing.TB, repository, secret string) *PythonBackend {
	t.Helper()
	dir, port := t.TempDir(), strconv.Itoa(FreePort(t))
	b := &PythonBackend{
		URL: "http://127.0.0.1:" + port, UsersFile: filepath.Join(dir, "users.json"),
		script: filepath.Join(repository, "examples/http-backend/backend.py"),
	}
	cmd := exec.Command(Need(t, "python3")[0], b.script, "serve", b.UsersFile, port)
	cmd.Env = append(os.Environ(), "BACKEND_KEY="+secret)
	serve(t, dir, port, cmd)
	return b
}

// AddUser runs the example's own command for that.
func (b *PythonBackend) AddUser(t testing.TB, name, password string, roles ...string) {
	t.Helper()
	cmd := exec.Command("python3", append([]string{b.script, "add", b.UsersFile, name}, roles...)...)
	cmd.Stdin = strings.NewReader(password + "\n")
	startProcess(t, b.UsersFile+".log", cmd).finish(t)
}

// ShellBackend is examples/command-backend with its files.
type ShellBackend struct {
	Program, KeyFile, UsersFile string

	users []byte
}

// NewShellBackend has no users until one is added.
func NewShellBackend(t testing.TB, repository, secret string) *ShellBackend {
	t.Helper()
	Need(t, "sh", "jq", "openssl")
	program, err := filepath.Abs(filepath.Join(repository, "examples/command-backend/backend.sh"))
	must(t, "finding the example", err)
	dir := t.TempDir()
	return &ShellBackend{Program: program, KeyFile: writeFile(t, dir, "key", []byte(secret+"\n")), UsersFile: writeFile(t, dir, "users", nil)}
}

// AddUser adds a line to the users file.
func (b *ShellBackend) AddUser(t testing.TB, name, password string, roles ...string) {
	t.Helper()
	b.users = fmt.Appendf(b.users, "%s:%s:%s\n", name, unixHash(t, password), strings.Join(roles, ","))
	must(t, "writing the users", os.WriteFile(b.UsersFile, b.users, 0o600))
}
