package portal

import (
	"encoding/hex"
	"fmt"
	"math"
	"strings"
)

// rgb is red, green and blue in sRGB.
type rgb [3]uint8

// These repeat style.css.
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
	req, y := a.luminance()+0.05, b.luminance()+0.05
	return max(req, y) / min(req, y)
}

// palette is the colour of links and buttons, and that of the panels behind them.
type palette struct{ accent, tint rgb }

// palettes darkens a colour for light pages, and lightens it for dark ones, only
// as far as text in it needs to be read.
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
