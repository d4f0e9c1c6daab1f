package e2e

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const repository = "../.."

// scratch is a folder that lasts as long as the tests.
var scratch string

func TestMain(m *testing.M) {
	var err error
	scratch, err = os.MkdirTemp("", "gatehouse-e2e-")
	if err != nil {
		log.Fatal(err)
	}
	status := testenv.Main(m)
	_ = os.RemoveAll(scratch) // the tests' result matters more
	os.Exit(status)
}

// program returns the path of the binary under test: GATEHOUSE_BINARY, or a new one.
func program(t *testing.T) string {
	t.Helper()
	testenv.Slow(t, "runs the binary")
	testenv.DependOnSources(t, repository)
	if given := os.Getenv("GATEHOUSE_BINARY"); given != "" {
		return given
	}
	built, err := build()
	must(t, err)
	return built
}

// buildFlags are those in GATEHOUSE_BUILD_FLAGS, and -race if these tests have it. A
// program remembers only the last of several -gcflags, so it cannot pass them on itself.
func buildFlags() []string {
	flags := strings.Fields(os.Getenv("GATEHOUSE_BUILD_FLAGS"))
	info, _ := debug.ReadBuildInfo()
	for _, setting := range info.Settings {
		if setting.Key == "-race" {
			flags = append(flags, setting.Key+"="+setting.Value)
		}
	}
	return flags
}

var build = sync.OnceValues(func() (string, error) {
	path := filepath.Join(scratch, "gatehouse")
	// Leaving out the debugger's tables halves the time to link.
	args := append([]string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", path}, buildFlags()...)
	if output, err := exec.Command("go", append(args, repository+"/cmd/gatehouse")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the binary: %w\n%s", err, output)
	}
	return path, nil
})
