//go:build unix

package testenv

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
)

// dropRoot serves programs that refuse to run as root. If we are root, it has
// the command run as nobody, and gives that user the files.
func dropRoot(t testing.TB, cmd *exec.Cmd, files ...string) {
	t.Helper()
	const nobody = 65534
	if os.Geteuid() != 0 {
		return
	}
	for _, file := range files {
		must(t, "handing over a file", os.Chown(file, nobody, nobody))
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
}
