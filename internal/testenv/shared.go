package testenv

import (
	"os"
	"path/filepath"
	"sync"
	"testing"
)

// inMain is set before any test runs.
var inMain bool

// Main runs a package's tests and then stops what they shared:
//
//	func TestMain(m *testing.M) { os.Exit(testenv.Main(m)) }
func Main(m interface{ Run() int }) int {
	inMain = true
	defer sharedSamba.stop()
	defer shared389.stop()
	return m.Run()
}

// shared is a server that is started once for all the tests of a process.
type shared[T any] struct {
	name string

	mu      sync.Mutex
	dir     string
	process *process
	server  *T // nil until it is ready
}

// get calls start the first time. That must set s.process, and may fill s.dir.
func (s *shared[T]) get(t testing.TB, start func() *T) *T {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case !inMain:
		t.Fatalf("call testenv.Main from TestMain, so that %s is stopped and its files are removed", s.name)
	case s.dir == "":
		var err error
		s.dir, err = os.MkdirTemp(quickTempDir(), s.name) //nolint:usetesting // it outlives the test that asks first
		must(t, "making a directory for "+s.name, err)
		s.server = start()
	case s.server == nil:
		t.Fatalf("%s did not start; the first test that asked for it says why", s.name)
	}
	return s.server
}

func (s *shared[T]) stop() {
	if s.process != nil {
		s.process.stop()
	}
	if s.dir != "" {
		os.RemoveAll(s.dir)
		// 389 names a semaphore after its directory, and leaves it behind when it is killed.
		os.Remove("/dev/shm/sem." + filepath.Base(s.dir) + ".stats")
	}
}
