package testenv

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

// startupLimit is generous because a race-detector run on a small machine
// starts several servers at once.
const startupLimit = 5 * time.Minute

// process is a program that a test started.
type process struct {
	cmd     *exec.Cmd
	logFile string
	earlier int64 // the bytes that the log held before this program started
	exited  chan struct{}
	err     error // valid once exited is closed
}

func startProcess(t testing.TB, logFile string, cmd *exec.Cmd) *process {
	t.Helper()
	log, err := os.OpenFile(logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, "opening a log", err)
	defer log.Close()
	earlier, err := log.Seek(0, io.SeekEnd)
	must(t, "opening a log", err)
	cmd.Stdout, cmd.Stderr = log, log
	dieWithParent(cmd)

	p := &process{cmd: cmd, logFile: logFile, earlier: earlier, exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Linux sends the parent-death signal when the starting thread ends,
		// so that thread must last as long as the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
		}
	}()
	must(t, "starting "+cmd.Path, <-started)
	return p
}

// finish waits for a program that ends by itself.
func (p *process) finish(t testing.TB) {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(startupLimit):
		p.stop()
	}
	if p.err != nil {
		t.Fatalf("%s: %v\n%s", p.cmd.Path, p.err, p.output())
	}
}

// await returns once the server passes the probe.
func (p *process) await(t testing.TB, probe func() error) {
	t.Helper()
	limit := time.After(startupLimit)
	for {
		err := probe()
		if err == nil {
			return
		}
		select {
		case <-p.exited:
			t.Fatalf("%s ended before it answered: %v\n%s", p.cmd.Path, p.err, p.output())
		case <-limit:
			p.stop()
			t.Fatalf("%s does not answer: %v\n%s", p.cmd.Path, err, p.output())
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func (p *process) stop() {
	_ = p.cmd.Process.Kill() // fails only if it has ended already
	<-p.exited
}

// output returns what this program has written.
func (p *process) output() []byte {
	log, err := os.ReadFile(p.logFile)
	if err != nil {
		return []byte(err.Error())
	}
	return log[p.earlier:]
}

// serve runs a server until the test ends, and returns once its port is open.
func serve(t testing.TB, dir, port string, cmd *exec.Cmd) *process {
	t.Helper()
	server := startProcess(t, filepath.Join(dir, "log"), cmd)
	t.Cleanup(func() {
		if server.stop(); t.Failed() {
			t.Logf("the log of %s:\n%s", cmd.Path, server.output())
		}
	})
	server.await(t, func() error {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return server
}
