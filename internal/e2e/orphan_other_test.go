//go:build !linux

package e2e

import "os/exec"

// dieWithParent does nothing where the kernel has no way to do it.
func dieWithParent(*exec.Cmd) {}
