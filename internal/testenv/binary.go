package testenv

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Binary is an installation of the built program. It has a directory and a home of its
// own, and inherits no environment.
type Binary struct {
	// Dir is where the program runs, and where [Binary.Start] reads the Caddyfile.
	Dir string

	// Env is added to the environment of the server and of commands.
	Env []string

	program string
	running *process
}

// InstallBinary starts nothing. When the test ends, it stops the server and removes
// the directory.
func InstallBinary(t testing.TB, program string) *Binary {
	t.Helper()
	dir, err := os.MkdirTemp("", "gatehouse-") //nolint:usetesting // A test's name makes the path too long for a socket.
	must(t, "making a directory", err)
	b := &Binary{Dir: dir, program: program}
	writeFile(t, dir, "log", nil)
	must(t, "making a home", os.Mkdir(b.Path("home"), 0o700))
	t.Cleanup(func() {
		b.Stop(t)
		if t.Failed() {
			t.Logf("the server's log:\n%s", b.Log(t))
		}
		must(t, "removing the installation", os.RemoveAll(dir))
	})
	return b
}

// Path returns the path of a file in the installation's directory.
func (b *Binary) Path(name string) string { return filepath.Join(b.Dir, name) }

// Command returns the program with the given arguments, ready to run.
func (b *Binary) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, b.program, args...)
	home := b.Path("home")
	cmd.Dir = b.Dir
	cmd.Env = append([]string{
		"HOME=" + home, "XDG_DATA_HOME=" + home + "/data", "XDG_CONFIG_HOME=" + home + "/config",
		"GORACE=atexit_sleep_ms=0",
		// Keeps a command away from any real Caddy on this machine.
		"CADDY_ADMIN=unix/" + b.Path("default.sock"),
	}, b.Env...)
	return cmd
}

// Start runs the server, and returns once it serves.
func (b *Binary) Start(t testing.TB) {
	t.Helper()
	b.running = startProcess(t, b.Path("log"), b.Command(context.Background(), "run", "--config", "Caddyfile"))
	b.running.await(t, func() error {
		if !bytes.Contains(b.running.output(), []byte("serving initial configuration")) {
			return errors.New("it has not logged that it serves")
		}
		return nil
	})
}

// Stop ends the server as a service manager does. It does nothing if none runs.
func (b *Binary) Stop(t testing.TB) {
	t.Helper()
	if b.running == nil {
		return
	}
	_ = b.Process().Signal(syscall.SIGTERM) // fails only if it has ended already
	select {
	case <-b.Exited():
	case <-time.After(90 * time.Second):
		t.Error("the server ignored SIGTERM")
		b.running.stop()
	}
	b.running = nil
}

// Process returns the server that was last started and has not been stopped.
func (b *Binary) Process() *os.Process { return b.running.cmd.Process }

// Exited is closed when that server has ended.
func (b *Binary) Exited() <-chan struct{} { return b.running.exited }

// Log returns all that the server has written, over every start.
func (b *Binary) Log(t testing.TB) string {
	t.Helper()
	log, err := os.ReadFile(b.Path("log"))
	must(t, "reading the server's log", err)
	return string(log)
}

var listedSources sync.Once

// DependOnSources is for a test that runs the compiler, whose reads go test does not see.
// It lists the repository's directories, so that a change in one drops the cached result.
func DependOnSources(t testing.TB, repository string) {
	t.Helper()
	listedSources.Do(func() {
		must(t, "listing the sources", filepath.WalkDir(repository, func(_ string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Name() == ".git" && entry.IsDir() {
				return fs.SkipDir
			}
			return err
		}))
	})
}
