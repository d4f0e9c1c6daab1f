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

	"github.com/gatehouse-auth/gatehouse/twofactor"
)

// enrolment is a new TOTP key in the three forms that an app can take it.
type enrolment struct {
	Image, Link template.URL
	KeyGroups   []string
}

func newEnrolment(device twofactor.TOTP, issuer, username string) (enrolment, error) {
	link := device.URL(issuer, username)
	picture, err := qrCode(link)
	if err != nil {
		return enrolment{}, err
	}
	e := enrolment{Image: dataURL("image/png", picture), Link: template.URL(link)} //nolint:gosec // Our own scheme, with the names escaped.
	for group := range slices.Chunk([]byte(device.KeyText()), 4) {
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
		for req := range side {
			if module := image.Pt(req/scale-margin, y/scale-margin); module.In(code.Bounds()) {
				picture.Set(req, y, code.At(module.X, module.Y))
			}
		}
	}
	var encoded bytes.Buffer
	err = png.Encode(&encoded, picture)
	return encoded.Bytes(), err
}
