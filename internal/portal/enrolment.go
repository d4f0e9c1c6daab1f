package portal

import (
	"bytes"
	"encoding/base64"
	"html/template"
	"image"
	"image/color"
	"image/png"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/boombuler/barcode/qr"

	"github.com/gatehouse-auth/gatehouse/internal/secret"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/site"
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

// codesLife is how long new recovery codes survive a reload of their page. They
// wait in a sealed cookie, so the store only ever holds their hashes.
const codesLife = 15 * time.Minute

type newCodes struct {
	Codes   []string  `json:"codes"`
	Expires time.Time `json:"expires"`
}

type codeSheet struct {
	Codes    []string
	Download template.URL
}

var codesPage = newPage[codeSheet]("recovery-codes.html")

func (p *Portal) codesKey(s *session.Session) secret.Key { return p.Key.For("recovery codes", s.ID) }

func (p *Portal) offerCodes(x *exchange, j journey, s *session.Session, codes []string) error {
	sealed, err := secret.SealJSON(p.codesKey(s), newCodes{codes, p.Now().Add(codesLife)})
	if err != nil {
		return err
	}
	x.SetCookie(x.w, site.CodesCookie, base64.RawURLEncoding.EncodeToString(sealed), codesLife)
	return x.redirect(codesPath + j.query(x.Origin))
}

func (p *Portal) showCodes(x *exchange) error {
	current, err := p.currentSession(x)
	if err != nil {
		return err
	}
	var offered newCodes
	if sealed, err := base64.RawURLEncoding.DecodeString(x.Cookie(site.CodesCookie)); err == nil && current != nil {
		offered, _ = secret.OpenJSON[newCodes](p.codesKey(current), sealed) // unreadable counts as expired
	}
	if !p.Now().Before(offered.Expires) {
		return p.dismissCodes(x)
	}
	text := p.Name + " recovery codes for " + current.Principal.Username() + "\r\n\r\n" + strings.Join(offered.Codes, "\r\n") + "\r\n"
	return codesPage.render(p, x, http.StatusOK, codeSheet{offered.Codes, dataURL("text/plain;charset=utf-8", []byte(text))})
}

func (p *Portal) dismissCodes(x *exchange) error {
	x.ClearCookie(x.w, site.CodesCookie)
	// The login has just been made, however long the codes took to write down.
	j := p.journeyOf(x)
	j.need.Since = time.Time{}
	return x.redirect(loginPath + j.query(x.Origin))
}
