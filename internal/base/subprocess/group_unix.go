//go:build unix

package subprocess

import (
	"os"
	"os/exec"
	"syscall"
)

// isolate gives the program a process group of its own, and no terminal on
// which it could ask for a password.
func isolate(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} }

func kill(leader *os.Process) {
	_ = syscall.Kill(-leader.Pid, syscall.SIGKILL) // fails only if all have ended
}
