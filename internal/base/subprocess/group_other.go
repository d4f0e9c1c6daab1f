//go:build !unix

package subprocess

import (
	"os"
	"os/exec"
)

// Without process groups, the program's children outlive it.
func isolate(*exec.Cmd) {}

func kill(process *os.Process) { _ = process.Kill() }
