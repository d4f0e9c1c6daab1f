package portal

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"
	"io"
	"math"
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
	content = textfile.Decode(content)
	if !utf8.Valid(content) || bytes.ContainsRune(content, 0) {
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

// rgb is red, green and blue in sRGB.
type rgb [3]uint8

// builtInAccent and the colours below must match style.css.
const builtInAccent = "#2456d6"

var (
	black, white = rgb{}, rgb{0xff, 0xff, 0xff}
	lightPage    = rgb{0xf3, 0xf5, 0xf9}
	darkCard     = rgb{0x18, 0x1d, 0x27}
)

// wantedContrast is WCAG's 4.5, with room for a button's brightening under the pointer.
const wantedContrast = 5

// CheckColor returns what is wrong with a brand's colour.
func CheckColor(text string) error {
	_, err := parseColor(text)
	return err
}

func parseColor(text string) (rgb, error) {
	digits := strings.TrimPrefix(text, "#")
	if len(digits) == 3 {
		digits = string([]byte{digits[0], digits[0], digits[1], digits[1], digits[2], digits[2]})
	}
	channels, err := hex.DecodeString(digits)
	if err != nil || len(channels) != 3 {
		return rgb{}, fmt.Errorf("%q is not a colour; write six hexadecimal digits, such as 0b7261", text)
	}
	return rgb(channels), nil
}

func (c rgb) String() string { return "#" + hex.EncodeToString(c[:]) }

func (c rgb) towards(other rgb, percent int) rgb {
	for i := range c {
		c[i] = uint8((int(c[i])*(100-percent) + int(other[i])*percent) / 100) //nolint:gosec // It lies between two bytes.
	}
	return c
}

// luminance and contrast are those of WCAG 2.2.
func (c rgb) luminance() (sum float64) {
	for i, weight := range []float64{0.2126, 0.7152, 0.0722} {
		if v := float64(c[i]) / 255; v <= 0.04045 {
			sum += weight * v / 12.92
		} else {
			sum += weight * math.Pow((v+0.055)/1.055, 2.4)
		}
	}
	return sum
}

func contrast(a, b rgb) float64 {
	x, y := a.luminance()+0.05, b.luminance()+0.05
	return max(x, y) / min(x, y)
}

// palette is the colour of links and buttons, and that of the panels behind them.
type palette struct{ accent, tint rgb }

// palettes darkens a colour for light pages and lightens it for dark ones, just
// enough for text in that colour to be readable.
func (c rgb) palettes() (light, dark palette) {
	fit := func(extreme, tint, ground rgb) palette {
		accent := c
		for percent := 1; percent <= 100 && min(contrast(accent, tint), contrast(accent, ground)) < wantedContrast; percent++ {
			accent = c.towards(extreme, percent)
		}
		return palette{accent, tint}
	}
	return fit(black, white.towards(c, 8), lightPage), fit(white, darkCard.towards(c, 12), darkCard)
}
