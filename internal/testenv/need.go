// Package testenv gives tests real programs to run against: it finds them, starts
// them on loopback, and stops them again. Start at [Need].
//
// A test that lacks a program is skipped, unless CI=true: there a skip would
// hide that nothing was tested.
package testenv

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// Need returns the paths of the programs, in order. If any is missing it calls
// [Unavailable]. Under -short it skips the test.
func Need(t testing.TB, programs ...string) []string {
	t.Helper()
	Slow(t, "runs "+strings.Join(programs, " and "))
	var paths, missing []string
	for _, program := range programs {
		path, err := exec.LookPath(program)
		if err != nil {
			// Servers live here, which is not on an ordinary user's PATH.
			path, err = exec.LookPath(filepath.Join("/usr/sbin", program))
		}
		if err != nil {
			// .ci/install-packages puts here what Debian does not have.
			cache, _ := os.UserCacheDir()
			path, err = exec.LookPath(filepath.Join(cache, "gatehouse", "tools", "bin", program))
		}
		if err != nil {
			missing = append(missing, program)
		}
		paths = append(paths, path)
	}
	if len(missing) > 0 {
		Unavailable(t, "it runs %s, found neither on PATH nor in /usr/sbin; `make test` installs what it can",
			strings.Join(missing, " and "))
	}
	return paths
}

// Slow skips the test under -short. The reason says what the test does that takes long.
func Slow(t testing.TB, reason string) {
	t.Helper()
	if testing.Short() {
		t.Skipf("-short leaves out a test that %s", reason)
	}
}

// Unavailable skips the test with the reason why it cannot run, or fails it
// when CI=true.
func Unavailable(t testing.TB, format string, args ...any) {
	t.Helper()
	reason := fmt.Sprintf(format, args...)
	if os.Getenv("CI") == "true" {
		t.Fatalf("this test cannot run, and CI=true forbids skipping it: %s", reason)
	}
	noteSkip(t, reason)
	t.Skipf("this test cannot run: %s", reason)
}

// noteSkip lets make test list what was skipped, which go test does not.
func noteSkip(t testing.TB, reason string) {
	log, err := os.OpenFile(os.Getenv("GATEHOUSE_SKIP_LOG"), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return
	}
	defer log.Close()
	test, _, _ := strings.Cut(t.Name(), "/")
	fmt.Fprintf(log, "%s: %s\n", test, reason)
}

var portsGiven sync.Map

// FreePort returns a TCP port on which nothing listens at 127.0.0.1. It never repeats
// itself, since two Caddys would share a port and not complain.
func FreePort(t testing.TB) int {
	t.Helper()
	for {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, "finding a free port", err)
		must(t, "freeing the port", listener.Close())
		port := listener.Addr().(*net.TCPAddr).Port
		if _, given := portsGiven.LoadOrStore(port, true); !given {
			return port
		}
	}
}

func must(t testing.TB, doing string, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", doing, err)
	}
}

func writeFile(t testing.TB, dir, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(dir, name)
	must(t, "writing "+name, os.WriteFile(path, content, 0o600))
	return path
}

// dirInMemory returns a directory for one test, in which no commit waits for a disk if
// the system has such a place. A benchmark gets one on the disk.
func dirInMemory(t testing.TB) string {
	t.Helper()
	if _, isBenchmark := t.(*testing.B); isBenchmark {
		return t.TempDir()
	}
	dir, err := os.MkdirTemp(quickTempDir(), "gatehouse-") //nolint:usetesting // t.TempDir is on the disk.
	must(t, "making a directory", err)
	t.Cleanup(func() { must(t, "removing a directory", os.RemoveAll(dir)) })
	return dir
}
