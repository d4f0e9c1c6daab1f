package testenv

import (
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// InstallFromNPM returns a copy of a folder, with the packages that its package.json names.
func InstallFromNPM(t testing.TB, folder string) string {
	t.Helper()
	npm, dir := Need(t, "npm", "node")[0], t.TempDir()
	must(t, "copying "+folder, os.CopyFS(dir, os.DirFS(folder)))
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, npm, "install", "--ignore-scripts", "--no-package-lock", "--no-audit", "--no-fund", "--prefer-offline", "--fetch-retries=0")
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		line, _, _ := strings.Cut(string(output), "\n")
		Unavailable(t, "npm could not install the packages of %s: %v: %s", folder, err, line)
	}
	return dir
}

// StartNodeServer runs a folder's server.js until the test ends. Its first argument is the
// port of 127.0.0.1 to listen at.
func StartNodeServer(t testing.TB, folder, port string, args ...string) {
	t.Helper()
	dir := InstallFromNPM(t, folder)
	cmd := exec.Command(Need(t, "node")[0], append([]string{"server.js", port}, args...)...)
	cmd.Dir = dir
	serve(t, dir, port, cmd)
}
