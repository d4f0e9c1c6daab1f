package testenv

import (
	"os/exec"
	"syscall"
)

// dieWithParent ends the program even if the test panics or is killed.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
