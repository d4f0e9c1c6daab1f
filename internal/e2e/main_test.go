package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"sync"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const repository = "../.."

// program is the path of the binary under test: GATEHOUSE_BINARY, or a new one.
var program string

// scratch is a folder that lasts as long as the tests.
var scratch string

func TestMain(m *testing.M) {
	var err error
	scratch, err = os.MkdirTemp("", "gatehouse-e2e-")
	if program = os.Getenv("GATEHOUSE_BINARY"); err == nil && program == "" {
		program = filepath.Join(scratch, "gatehouse")
		err = build()
	}
	status := 1
	if err == nil {
		status = testenv.Main(m)
	} else {
		fmt.Fprintln(os.Stderr, "building the binary:", err)
	}
	_ = os.RemoveAll(scratch) // the tests' result matters more
	os.Exit(status)
}

// buildFlags are those that these tests were compiled with.
func buildFlags() (flags []string) {
	info, _ := debug.ReadBuildInfo()
	for _, setting := range info.Settings {
		if setting.Key == "-race" || setting.Key == "-gcflags" {
			flags = append(flags, setting.Key+"="+setting.Value)
		}
	}
	return flags
}

func build() error {
	// Leaving out the debugger's tables halves the time to link.
	args := append([]string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", program}, buildFlags()...)
	cmd := exec.Command("go", append(args, repository+"/cmd/gatehouse")...)
	cmd.Stderr = os.Stderr
	return cmd.Run()
}

// dependOnSources lists the repository's directories, which makes go test drop
// its cached result when a file in one changes. It does not see the build.
var dependOnSources = sync.OnceValue(func() error {
	return filepath.WalkDir(repository, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		return err
	})
})
