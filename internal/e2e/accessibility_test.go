package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// axeScript is axe-core, from npm, with the function that runs it.
var axeScript = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(scratch, "axe")
	if err := os.CopyFS(dir, os.DirFS("testdata/axe")); err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "npm", "install", "--ignore-scripts", "--no-package-lock", "--no-audit", "--no-fund", "--prefer-offline", "--fetch-retries=0")
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %.200s", err, output)
	}
	var script strings.Builder
	for _, name := range []string{"node_modules/axe-core/axe.min.js", "check.js"} {
		text, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			return "", err
		}
		fmt.Fprintf(&script, "%s\n;", text)
	}
	return script.String() + `""`, nil
})

func (b *tab) violations() string {
	b.t.Helper()
	script, err := axeScript()
	if err != nil {
		testenv.Unavailable(b.t, "npm could not install axe-core: %v", err)
	}
	if b.evaluate("typeof violations") != "function" {
		b.evaluate(script)
	}
	return get(b, chromedp.Evaluate[string]("violations()", chromedp.EvalAwaitPromise))
}

func (b *tab) useScheme(scheme string) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	must(b.t, err)
}

// fits checks that the page needs no sideways scrolling, and that axe-core finds no
// fault in it: dark on a small phone, and light on a desktop. It saves pictures of
// both schemes at both widths under a name, if they are asked for.
func (b *tab) fits(name string) *tab {
	b.t.Helper()
	if want, got := pageShownAs[name], b.evaluate("String(document.body.dataset.page)"); want != "" && got != want {
		b.t.Errorf("the page called %s is made from the template %s, want %s", name, got, want)
	}
	for _, screen := range []struct {
		name, scheme  string
		width, height int64
	}{{"phone", "dark", 360, 640}, {"desktop", "light", 1280, 720}} {
		get(b, chromedp.EmulateViewport(screen.width, screen.height))
		if b.evaluate("String(document.documentElement.scrollWidth > innerWidth)") != "false" {
			b.t.Errorf("the %s page is wider than a %s", name, screen.name)
		}
		b.photograph(name + "-" + screen.name)
		b.useScheme(screen.scheme)
		b.t.Run("axe "+name+" "+screen.name, func(t *testing.T) {
			if found := (&tab{t, b.ctx}).violations(); found != "" {
				t.Error(found)
			}
		})
	}
	return b
}

func (b *tab) photograph(name string) {
	b.t.Helper()
	dir := os.Getenv("GATEHOUSE_SCREENSHOTS")
	if dir == "" {
		return
	}
	must(b.t, os.MkdirAll(dir, 0o755))
	for _, scheme := range []string{"dark", "light"} {
		b.useScheme(scheme)
		must(b.t, os.WriteFile(filepath.Join(dir, name+"-"+scheme+".png"), get(b, chromedp.FullScreenshot(100)), 0o644))
	}
}

// pageShownAs names, for each template, a call of fits that shows it.
var pageShownAs = map[string]string{
	"account": "account", "client-logout": "client-logout", "code": "code", "consent": "consent", "device": "device", "enrolment": "enrol",
	"factor": "factor", "logout": "logout", "forbidden": "message", "new-codes": "new-codes", "new-password": "new-password",
	"own-password": "own-password", "passkey": "passkey", "login": "password", "recovery-codes": "recovery-codes", "recovery": "recovery",
	"setup": "setup", "text": "text", "token-form": "token", "onward": "onward", "frame": "frame",

	"console-overview": "console-overview", "console-users": "console-users", "console-user": "console-user", "console-new-user": "console-user-form",
	"console-password": "console-password", "console-enrolment-link": "console-enrolment-link", "console-question": "console-question",
	"console-credentials": "console-handover", "console-sessions": "console-sessions", "console-clients": "console-clients",
	"console-client": "console-client", "console-new-client": "console-client-form", "console-client-keys": "console-client-keys",
	"console-issuer": "console-issuer", "console-rotation": "console-rotation", "console-audit": "console-audit", "console-maintenance": "console-maintenance",
}

func TestEveryTemplateIsShownToAxe(t *testing.T) {
	t.Parallel()
	var tests strings.Builder
	files, _ := filepath.Glob("*_test.go") // the patterns here are valid
	for _, file := range files {
		text, err := os.ReadFile(file)
		must(t, err)
		tests.Write(text)
	}
	shown := map[string]bool{"layout": true, "console-layout": true, "console-parts": true}
	for name, template := range pageShownAs {
		shown[template] = strings.Contains(tests.String(), fmt.Sprintf("fits(%q)", name))
	}
	for prefix, dir := range map[string]string{"": "../web/portal/templates", "console-": "../web/console/templates"} {
		templates, err := os.ReadDir(dir)
		must(t, err)
		for _, template := range templates {
			if !shown[prefix+strings.TrimSuffix(template.Name(), ".html")] {
				t.Errorf("no test calls fits on %s/%s; add one, and name it in pageShownAs", dir, template.Name())
			}
		}
	}
}
