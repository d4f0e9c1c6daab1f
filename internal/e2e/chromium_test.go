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

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// tab is one tab of a real browser. Its methods stop the test if they fail, and
// anything that the console reports fails it.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// chromium starts a browser with a new profile and returns its first tab. Every
// host name leads to loopback.
func chromium(t *testing.T) *tab {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Need(t, "chromium")[0]), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP *.localhost 127.0.0.1, MAP localhost 127.0.0.1, MAP *.example.org 127.0.0.1, "+
			"MAP *.example.com 127.0.0.1, MAP *.corp 127.0.0.1, MAP *.corp. 127.0.0.1, MAP intranet 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		// The only authority that it meets is the one that a test's Caddy made.
		chromedp.IgnoreCertErrors,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // root cannot have one
		// No test uses WebGL or the address bar, and preparing them takes longer than most tests do.
		chromedp.Flag("disable-software-rasterizer", true),
		chromedp.Flag("disable-features", "Translate,BlinkGenPropertyTrees,SpareRendererForSitePerProcess,PreloadTopChromeWebUI,"+
			"InitialWebUI,WebUIReloadButton,WebUIOmniboxPopup,WebUIOmniboxAimPopup,WebUIOmniboxFullPopup"),
	)
	ctx, cancel := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(cancel)
	return (&tab{t, ctx}).newTab()
}

func (b *tab) newTab() *tab {
	b.t.Helper()
	return b.openTab(b.t.Errorf)
}

// newLenientTab returns a tab for pages that break a policy on purpose. What its console
// reports is only logged.
func (b *tab) newLenientTab() *tab {
	b.t.Helper()
	return b.openTab(b.t.Logf)
}

func (b *tab) openTab(report func(format string, args ...any)) *tab {
	b.t.Helper()
	ctx, cancel := chromedp.NewContext(b.ctx)
	var watching sync.WaitGroup
	b.t.Cleanup(func() {
		cancel()
		watching.Wait()
	})
	must(b.t, chromedp.Do(ctx))
	console := chromedp.Console(ctx)
	watching.Go(func() {
		for message, err := range console {
			if err != nil {
				return
			}
			// A page that refuses on purpose is reported as a failed load.
			refusal := message.Source == "network" && !strings.Contains(message.URL, "/static/") && strings.Contains(message.Text, "status of 4")
			if !refusal && message.Type != "debug" {
				report("the console reports: %s (%s)", message, message.URL)
			}
		}
	})
	return &tab{b.t, ctx}
}

func get[T any](b *tab, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	// A tab in the background draws nothing, and so cannot be clicked.
	_, err := chromedp.Call(ctx, page.BringToFront, cdp.Empty{})
	must(b.t, err)
	result, err := chromedp.Run(ctx, action)
	must(b.t, err)
	return result
}

func (b *tab) evaluate(script string) string {
	b.t.Helper()
	return get(b, chromedp.Evaluate[string](script))
}

// loadedDocument tells one loaded page from another. It is empty while a page loads, and
// for the page that only leads onward.
const loadedDocument = `document.readyState == "complete" && !document.getElementById("onward") ? String(performance.timeOrigin) : ""`

// navigate does something that leads to another page, and waits until that has loaded.
func (b *tab) navigate(action chromedp.Action[chromedp.Void]) *tab {
	b.t.Helper()
	before := b.evaluate(loadedDocument)
	get(b, action)
	eventually(b.t, "the next page has loaded", func() bool {
		ctx, cancel := context.WithTimeout(b.ctx, patience)
		defer cancel()
		now, err := chromedp.Run(ctx, chromedp.Evaluate[string](loadedDocument)) // fails between two pages
		return err == nil && now != "" && now != before
	})
	return b
}

func (b *tab) open(address string) *tab {
	b.t.Helper()
	return b.navigate(chromedp.Navigate(address))
}

func (b *tab) reload() *tab {
	b.t.Helper()
	return b.navigate(chromedp.Reload())
}

func (b *tab) back() *tab {
	b.t.Helper()
	return b.navigate(chromedp.Evaluate[chromedp.Void]("history.back()"))
}

// click presses the button or link that has a text.
func (b *tab) click(text string) *tab {
	b.t.Helper()
	return b.navigate(chromedp.Click(controlNamed(text)))
}

// clickInPlace is for a button that leads to no other page.
func (b *tab) clickInPlace(text string) {
	b.t.Helper()
	get(b, chromedp.Click(controlNamed(text)))
}

func controlNamed(text string) string {
	return fmt.Sprintf(`//*[self::a or self::button][normalize-space()=%q]`, text)
}

// submit types into fields, given as ids and values, and presses Enter.
func (b *tab) submit(fields ...string) *tab {
	b.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		b.evaluate(fmt.Sprintf(`document.getElementById(%q).value = ""`, fields[i]))
		get(b, chromedp.SendKeys(chromedp.CSS("#"+fields[i]), fields[i+1]))
	}
	return b.navigate(chromedp.KeyEvent("\r"))
}

func (b *tab) logIn(user, password string) *tab {
	b.t.Helper()
	return b.submit("username", user, "password", password)
}

func (b *tab) location() string {
	b.t.Helper()
	return b.evaluate("location.href")
}

// shows stops the test unless each text can be read on the page.
func (b *tab) shows(texts ...string) *tab {
	b.t.Helper()
	if text := b.evaluate("document.body.innerText"); !containsAll(text, texts) {
		b.t.Fatalf("%s does not show %q:\n%s", b.location(), texts, text)
	}
	return b
}

func (b *tab) isAt(address string) {
	b.t.Helper()
	if got := b.location(); got != address {
		b.t.Fatalf("the tab is at %s, want %s", got, address)
	}
}

// scan reads the QR code off the screen, as a phone would.
func (b *tab) scan() string {
	b.t.Helper()
	file := filepath.Join(b.t.TempDir(), "screen.png")
	must(b.t, os.WriteFile(file, get(b, chromedp.FullScreenshot(100)), 0o600))
	return outputOf(b.t, "zbarimg", "--quiet", "--raw", "--nodbus", "-Sdisable", "-Sqrcode.enable", file)
}

func outputOf(t *testing.T, program string, args ...string) string {
	t.Helper()
	output, err := exec.CommandContext(t.Context(), testenv.Need(t, program)[0], args...).Output()
	if err != nil {
		t.Fatalf("%s %q: %v", program, args, err)
	}
	return strings.TrimSpace(string(output))
}
