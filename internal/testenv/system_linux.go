package testenv

import (
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// dieWithParent ends the program even if the test panics or is killed.
func dieWithParent(cmd *exec.Cmd) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
}

// quickTempDir returns where to put temporary files: in memory, if there is ample room.
// A container often has only 64 MiB there.
func quickTempDir() string {
	const memory, ample = "/dev/shm", 2 << 30
	var stat unix.Statfs_t
	if unix.Statfs(memory, &stat) != nil || unix.Access(memory, unix.W_OK) != nil || stat.Bavail*uint64(stat.Bsize) < ample {
		return os.TempDir()
	}
	return memory
}
