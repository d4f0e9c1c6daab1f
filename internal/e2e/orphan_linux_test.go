package e2e

import (
	"os/exec"
	"syscall"
)

// dieWithParent ends a server even if the tests crash or time out.
func dieWithParent(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
