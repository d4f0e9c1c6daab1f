package portal

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

const (
	maxLookFileBytes = 1 << 20
	maxNoticeChars   = 2000
)

// Branding is what an operator says about the look of the pages. All of it is optional.
type Branding struct {
	Color, Notice, HelpURL string

	// These are paths.
	Logo, CSS, Templates string
}

// Look is how the pages appear. Its zero value is the built-in look.
type Look struct {
	notice, helpURL string
	logo            string
	styles          []string

	// assets are the operator's, by the names that templates know them by.
	assets    map[string]asset
	templates map[string]*messages.Template
}

// NewLook reads and checks all that a branding names.
func NewLook(b Branding) (Look, error) {
	l := Look{notice: strings.TrimSpace(b.Notice), helpURL: b.HelpURL, assets: map[string]asset{}}
	for _, step := range []struct {
		option, value string
		apply         func(string) error
	}{
		{"notice", b.Notice, CheckNotice}, {"help_url", b.HelpURL, CheckHelpURL},
		{"color", b.Color, l.useColor}, {"logo", b.Logo, l.useLogo}, {"css", b.CSS, l.useCSS}, {"templates", b.Templates, l.useTemplates},
	} {
		if step.value == "" {
			continue
		}
		if err := step.apply(step.value); err != nil {
			return Look{}, fmt.Errorf("%s: %w", step.option, err)
		}
	}
	return l, nil
}

// CheckNotice returns what is wrong with a notice for the login page.
func CheckNotice(text string) error {
	if utf8.RuneCountInString(text) > maxNoticeChars {
		return fmt.Errorf("it can have at most %d characters", maxNoticeChars)
	}
	return nil
}

// CheckHelpURL returns what is wrong with a link to the help desk.
func CheckHelpURL(link string) error {
	if u, err := url.Parse(link); err == nil && ((u.Scheme == "https" || u.Scheme == "http") && u.Host != "" || u.Scheme == "mailto" && u.Opaque != "") {
		return nil
	}
	return fmt.Errorf("%q must start with https:// or http://, or be a mailto: link", link)
}

// add keeps a file under a name, and returns the path at which it is served.
func (l *Look) add(name, contentType string, content []byte) string {
	l.assets[name] = assetOf(name, contentType, content)
	return l.assets[name].path
}

func (l *Look) useColor(text string) error {
	brand, err := parseColor(text)
	if err != nil {
		return err
	}
	light, dark := brand.palettes()
	l.styles = append(l.styles, l.add("brand-color.css", cssType, fmt.Appendf(nil,
		":root { --accent: %s; --tint: %s; }\n@media (prefers-color-scheme: dark) { :root { --accent: %s; --tint: %s; } }\n",
		light.accent, light.tint, dark.accent, dark.tint)))
	icon := assets["icon"]
	l.logo = l.add("brand-icon.svg", icon.contentType, bytes.ReplaceAll(icon.content, []byte(builtInAccent), []byte(light.accent.String())))
	return nil
}

var mediaTypes = map[string]string{
	".svg": "image/svg+xml", ".png": "image/png", ".jpg": "image/jpeg", ".jpeg": "image/jpeg", ".gif": "image/gif",
	".webp": "image/webp", ".ico": "image/x-icon", ".woff2": "font/woff2",
}

func extension(path string) string { return strings.ToLower(filepath.Ext(path)) }

func (l *Look) useLogo(path string) error {
	contentType := mediaTypes[extension(path)]
	if !strings.HasPrefix(contentType, "image/") || strings.Contains(path, "://") {
		return fmt.Errorf("%s must be a file whose name ends in .svg, .png, .jpg, .gif, .webp or .ico; the pages load nothing from other hosts", path)
	}
	content, err := readLookFile(path)
	if err == nil && len(content) == 0 {
		err = fmt.Errorf("%s is empty", path)
	}
	l.logo = l.add("brand-logo"+extension(path), contentType, content)
	return err
}

func (l *Look) useCSS(path string) error {
	text, err := readLookText(path)
	l.styles = append(l.styles, l.add("brand-extra.css", cssType, []byte(text)))
	return err
}

func readLookFile(path string) ([]byte, error) {
	file, err := os.Open(path) //nolint:gosec // The operator names the file.
	if err != nil {
		return nil, fmt.Errorf("%w; the file must be readable by the user that runs Caddy", err)
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, maxLookFileBytes+1))
	if len(content) > maxLookFileBytes {
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	return content, err
}

func readLookText(path string) (string, error) {
	content, err := readLookFile(path)
	if content = textfile.Decode(content); !utf8.Valid(content) || bytes.ContainsRune(content, 0) {
		return "", fmt.Errorf("%s is not UTF-8 text; save it as UTF-8", path)
	}
	return strings.ReplaceAll(string(content), "\r\n", "\n"), err
}

// Frame is what surrounds every page.
type Frame struct {
	Name, Logo, HelpURL string

	// Styles go after the built-in style sheet.
	Styles []string
}

func (l *Look) frame(name string) Frame {
	return Frame{Name: name, Logo: cmp.Or(l.logo, assets["icon"].path), HelpURL: l.helpURL, Styles: l.styles}
}
