//go:build !linux

package testenv

import (
	"os"
	"os/exec"
)

// dieWithParent has no equivalent outside Linux, where only the test's cleanup
// ends the program.
func dieWithParent(*exec.Cmd) {}

func quickTempDir() string { return os.TempDir() }
