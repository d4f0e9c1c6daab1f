package portal

import (
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

func directoryOf(t *testing.T, namesAndTexts ...string) string {
	dir := t.TempDir()
	for i := 0; i < len(namesAndTexts); i += 2 {
		if err := os.WriteFile(filepath.Join(dir, namesAndTexts[i]), []byte(namesAndTexts[i+1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func branded(t *testing.T, b Branding) *Portal {
	t.Helper()
	look, err := NewLook(b)
	if err != nil {
		t.Fatal(err)
	}
	return New(Config{Name: "Acme", Look: look, Logger: slog.New(slog.DiscardHandler)}, AccountConfig{})
}

func drawn[T any](t *testing.T, p *Portal, pg page[T], data T, texts ...string) *httptest.ResponseRecorder {
	t.Helper()
	w := httptest.NewRecorder()
	if err := pg.render(p, newRequest(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), &site.Request{}), http.StatusOK, data); err != nil {
		t.Fatal(err)
	}
	for _, text := range texts {
		if !strings.Contains(w.Body.String(), text) {
			t.Errorf("the page lacks %q:\n%s", text, w.Body)
		}
	}
	return w
}

func TestBrandingReachesThePagesAndItsFilesAreServed(t *testing.T) {
	dir := directoryOf(t, "Logo.SVG", "<svg/>", "extra.css", "\ufeffh1 { color: teal }\r\n")
	p := branded(t, Branding{
		Color: "#0b7261", Notice: "Staff <only>", HelpURL: "mailto:help@example.com", Logo: filepath.Join(dir, "Logo.SVG"), CSS: filepath.Join(dir, "extra.css"),
	})
	drawn(t, p, passwordStep, form{}, "Staff &lt;only&gt;", `href="mailto:help@example.com"`, p.Look.logo, p.Look.styles[0], p.Look.styles[1])
	if strings.Contains(drawn(t, p, messagePage, messageData{}, "Get help").Body.String(), "Staff") {
		t.Error("the notice is on another page than the login page")
	}
	for path, want := range map[string]string{p.Look.logo: "<svg/>", p.Look.styles[0]: ":root { --accent: #0b7261;", p.Look.styles[1]: "h1 { color: teal }\n"} {
		w := httptest.NewRecorder()
		p.Serve(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil), &site.Request{})
		if !strings.HasPrefix(w.Body.String(), want) || !strings.Contains(w.Header().Get("Content-Security-Policy"), "sandbox") {
			t.Errorf("%s is %q with %v", path, w.Body, w.Header())
		}
	}
}

func TestAnyColourKeepsTextReadable(t *testing.T) {
	if got := contrast(rgb{0x76, 0x76, 0x76}, white); got < 4.54 || got > 4.55 {
		t.Fatalf("the lightest grey that passes on white has a contrast of %f, want 4.54", got)
	}
	random := rand.New(rand.NewPCG(1, 2))
	colors := []rgb{black, white, {0xff, 0xff, 0}, {0, 0, 0xff}}
	for range 500 {
		colors = append(colors, rgb{uint8(random.Uint32()), uint8(random.Uint32()), uint8(random.Uint32())})
	}
	lightMuted, darkMuted, darkPage := rgb{0x55, 0x5f, 0x72}, rgb{0xa3, 0xad, 0xbf}, rgb{0x0e, 0x11, 0x17}
	for _, c := range colors {
		light, dark := c.palettes()
		for _, pair := range [][2]rgb{
			{light.accent, white}, {light.accent, lightPage}, {light.accent, light.tint}, {lightMuted, light.tint},
			{dark.accent, darkCard}, {dark.accent, darkPage}, {dark.accent, dark.tint}, {darkMuted, dark.tint},
		} {
			if got := contrast(pair[0], pair[1]); got < 4.5 {
				t.Errorf("from %s: %s on %s has a contrast of %.2f", c, pair[0], pair[1], got)
			}
		}
	}
}

func TestEveryBuiltInTemplateLoadsAsAReplacement(t *testing.T) {
	dir := t.TempDir()
	builtIn, err := fs.Sub(files, "templates")
	if err == nil {
		err = os.CopyFS(dir, builtIn)
	}
	if err != nil {
		t.Fatal(err)
	}
	drawn(t, branded(t, Branding{Templates: dir}), passwordStep, form{}, `name="password"`)
}

func TestReplacementLoadsHoweverItWasSaved(t *testing.T) {
	const text = "{{define \"title\"}}Grüß Gott{{end}}\r\n{{define \"body\"}}<img src=\"{{asset \"hall.png\"}}\">{{.Username}}{{end}}\r\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	for _, saved := range []string{text, "\ufeff" + text, wide} {
		p := branded(t, Branding{Templates: directoryOf(t, "password.html", saved, "hall.png", "x", "._password.html", "\x00", "notes.txt", "")})
		drawn(t, p, passwordStep, form{Username: "<b>"}, "<h1>Grüß Gott</h1>", "&lt;b&gt;", p.Look.assets["hall.png"].path)
	}
}

func TestReplacedLayoutSurroundsBuiltInPages(t *testing.T) {
	p := branded(t, Branding{Templates: directoryOf(t, layoutFile, `<article>{{.Name}}{{template "body" .Page}}</article>`)})
	drawn(t, p, passwordStep, form{Error: "No luck"}, "<article>Acme", `name="password"`, "No luck")
}

func TestReplacementThatFailsLaterGivesWayToTheBuiltInPage(t *testing.T) {
	p := branded(t, Branding{Templates: directoryOf(t, "password.html",
		`{{define "title"}}Ours{{end}}{{define "body"}}{{if eq .Username "eve"}}{{.Nothing}}{{end}}{{end}}`)})
	drawn(t, p, passwordStep, form{Username: "eve"}, "<h1>Log in</h1>")
}

func TestBadBrandingSaysWhatAndWhere(t *testing.T) {
	page := func(name, body string) Branding {
		return Branding{Templates: directoryOf(t, name, "{{define \"title\"}}T{{end}}\r\n{{define \"body\"}}\r\n"+body+"{{end}}")}
	}
	for want, b := range map[string]Branding{
		"password.html:3: function":   page("password.html", "{{shout .Username}}"),
		"consent.html:3:":             page("consent.html", "{{range .New}}{{.Purpose}}{{end}}"),
		"code.html:3:":                page("code.html", "{{if .Error}}{{else}}{{.Nothing}}{{end}}"),
		"no image, font or style":     page("password.html", `{{asset "gone.png"}}`),
		`message "no.such" not found`: page("password.html", `{{t "no.such"}}`),
		`no entry for key "Username"`: page("password.html", `{{t "step.not_you"}}`),
		"login.html replaces no page": page("login.html", ""),
		`needs {{define "title"}}`:    {Templates: directoryOf(t, "password.html", "<p>Hello</p>")},
		"layout.html:2:":              {Templates: directoryOf(t, layoutFile, "\n{{.Motto}}")},
		"save it as UTF-8":            {Templates: directoryOf(t, "password.html", "caf\xe9")},
		"holds no template":           {Templates: t.TempDir()},
		"name a directory":            {Templates: filepath.Join(t.TempDir(), "gone")},
		"larger than 1 MiB":           {CSS: filepath.Join(directoryOf(t, "a.css", strings.Repeat(" ", maxLookFileBytes+1)), "a.css")},
		"must be readable":            {Logo: filepath.Join(t.TempDir(), "gone.png")},
		"nothing from other hosts":    {Logo: "https://example.com/logo.png"},
		"is not a colour":             {Color: "red;}"},
		"must start with https":       {HelpURL: "javascript:alert(1)"},
		"at most 2000":                {Notice: strings.Repeat("é", 2001)},
	} {
		if _, err := NewLook(b); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestALogosURLAddsOnlyItsOriginToThePolicy(t *testing.T) {
	for logo, want := range map[string]string{
		"https://cdn.example:8443/a.png?b;c": "https://cdn.example:8443 ", "": "", "javascript://cdn.example": "",
		"https://*/a.png": "", "https://a;script-src/a.png": "", "https://a; script-src *": "",
	} {
		w := httptest.NewRecorder()
		req := newRequest(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), &site.Request{})
		req.allowImage(logo)
		if err := messagePage.render(branded(t, Branding{}), req, http.StatusOK, messageData{}); err != nil {
			t.Fatal(err)
		}
		if policy := w.Header().Get("Content-Security-Policy"); !strings.Contains(policy, "img-src "+want+"'self' data:; base-uri") {
			t.Errorf("%q gives %s", logo, policy)
		}
	}
}
