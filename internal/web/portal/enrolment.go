package portal

import (
	"bytes"
	"encoding/base64"
	"html/template"
	"image"
	"image/color"
	"image/png"
	"slices"

	"github.com/boombuler/barcode/qr"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
)

// enrolment is a new key in the three forms that an app can take it.
type enrolment struct {
	Image, Link template.URL
	KeyGroups   []string
}

func newEnrolment(prompt verifier.Prompt) (enrolment, error) {
	link := prompt.KeyLink
	picture, err := qrCode(link)
	if err != nil {
		return enrolment{}, err
	}
	e := enrolment{Image: dataURL("image/png", picture), Link: template.URL(link)} //nolint:gosec // Our own scheme, with the names escaped.
	for group := range slices.Chunk([]byte(prompt.Key), 4) {
		e.KeyGroups = append(e.KeyGroups, string(group))
	}
	return e, nil
}

func dataURL(mediaType string, content []byte) template.URL {
	return template.URL("data:" + mediaType + ";base64," + base64.StdEncoding.EncodeToString(content)) //nolint:gosec // Callers name a passive type.
}

// qrCode draws the white margin that scanners need into the image itself, since
// the page around it may be dark.
func qrCode(text string) ([]byte, error) {
	const margin, scale = 4, 8
	code, err := qr.Encode(text, qr.M, qr.Auto)
	if err != nil {
		return nil, err
	}
	side := (code.Bounds().Dx() + 2*margin) * scale
	picture := image.NewPaletted(image.Rect(0, 0, side, side), color.Palette{color.White, color.Black})
	for y := range side {
		for x := range side {
			if module := image.Pt(x/scale-margin, y/scale-margin); module.In(code.Bounds()) {
				picture.Set(x, y, code.At(module.X, module.Y))
			}
		}
	}
	var encoded bytes.Buffer
	err = png.Encode(&encoded, picture)
	return encoded.Bytes(), err
}
