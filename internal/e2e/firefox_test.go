package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// firefoxWindow is a [window] of Firefox, driven through testdata/firefox/driver.js.
type firefoxWindow struct {
	t        *testing.T
	commands *json.Encoder
	answers  *json.Decoder
}

// firefox starts a browser with a new profile, in which the hosts lead to loopback and no
// others can be reached.
func firefox(t *testing.T, hosts ...string) *firefoxWindow {
	t.Helper()
	programs, dir := testenv.Need(t, "node", "firefox-esr"), testenv.InstallFromNPM(t, "testdata/firefox")
	refusing := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(refusing.Close)
	_, refusingPort, _ := strings.Cut(refusing.Listener.Addr().String(), ":")

	// The limit ends a browser that hangs. On SIGTERM puppeteer closes it.
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	node := exec.CommandContext(ctx, programs[0], "driver.js", programs[1], filepath.Join(dir, "profile"), strings.Join(hosts, ","), refusingPort)
	node.Cancel, node.WaitDelay = func() error { return node.Process.Signal(syscall.SIGTERM) }, patience
	node.Dir, node.Env, node.Stderr = dir, append(os.Environ(), "HOME="+dir, "MOZ_CRASHREPORTER_DISABLE=1"), t.Output()
	commands, err := node.StdinPipe()
	must(t, err)
	answers, err := node.StdoutPipe()
	must(t, err)
	must(t, node.Start())
	t.Cleanup(func() {
		defer cancel()
		if err := errors.Join(commands.Close(), node.Wait()); err != nil {
			t.Errorf("closing Firefox: %v", err)
		}
	})
	return &firefoxWindow{t, json.NewEncoder(commands), json.NewDecoder(answers)}
}

// try returns the command's own failure, and stops the test if the driver has gone.
func (f *firefoxWindow) try(command ...string) (result, failure string) {
	f.t.Helper()
	must(f.t, f.commands.Encode(command))
	var answer struct{ Result, Error string }
	if err := f.answers.Decode(&answer); errors.Is(err, io.EOF) {
		f.t.Fatal("the driver of Firefox has ended")
	} else {
		must(f.t, err)
	}
	return answer.Result, answer.Error
}

func (f *firefoxWindow) do(command ...string) string {
	f.t.Helper()
	result, failure := f.try(command...)
	if failure != "" {
		f.t.Fatalf("%q: %s", command, failure)
	}
	return result
}

// navigate does something that leads to another page, and waits until that has loaded.
func (f *firefoxWindow) navigate(command ...string) {
	f.t.Helper()
	f.evaluate(`document.left = "yes"`)
	// A click can fail to report back because its page has gone.
	_, failure := f.try(command...)
	eventually(f.t, "the next page has loaded "+failure, func() bool {
		// Between two pages this fails, or meets a blank one.
		now, _ := f.try("evaluate", `document.left || location.protocol == "about:" ? "" : `+loadedDocument)
		return now != ""
	})
}

func (f *firefoxWindow) evaluate(script string) string { return f.do("evaluate", script) }
func (f *firefoxWindow) visit(address string)          { f.navigate("open", address) }
func (f *firefoxWindow) press(text string)             { f.navigate("click", controlNamed(text)) }

func (f *firefoxWindow) send(fields ...string) {
	f.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		f.do("type", fields[i], fields[i+1])
	}
	f.navigate("enter")
}
