package portal

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"html/template"
	"image"
	"image/color"
	"image/png"
	"slices"
	"time"

	"github.com/boombuler/barcode/qr"

	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
)

// form is the data of every step's page. The forms have no action: posting to
// the page's own address is what carries a URL's fragment through the login.
type form struct {
	Username    string
	Destination string
	Error       string
	Notice      string

	// Attempts counts the passwords that this page has sent and had turned down.
	Attempts int

	// Client is the OAuth client that sent the visitor, or nil.
	Client *clientBanner

	// Providers have a button each. WithoutPasswords is set if nothing else does.
	Providers        []button
	WithoutPasswords bool

	// Domains are those to pick from, and Domain is the one that was picked.
	Domains []string
	Domain  string

	Enrolling, Optional bool

	// Prompt is what the second factor has to show. Enrolment, PasskeyOptions and Text are
	// its parts, under the names that operators' templates use.
	Prompt         verifier.Prompt
	Enrolment      enrolment
	PasskeyOptions string
	Text           verifier.Delivery

	// Phone is the number that the user has typed.
	Phone string

	// Others are the methods to switch to. Recovery is set if a recovery code will do.
	Others   []alternative
	Recovery bool

	// TrustLabel offers to trust the browser, and is empty if that is not on offer.
	// TrustFor is the length of time alone, which operators' templates may use.
	TrustLabel, TrustFor string
}

type button struct{ Name, Label string }

type alternative struct {
	Method mfa.Method
	Label  string
}

var (
	passwordStep    = newPage[form]("password.html")
	newPasswordStep = newPage[form]("new-password.html")

	// factorPages has the pages that the table of second factors names.
	factorPages = func() map[string]page[form] {
		pages := map[string]page[form]{}
		for _, kind := range mfa.Kinds() {
			for _, name := range []string{kind.Page, kind.EnrolPage} {
				if _, made := pages[name]; name != "" && !made {
					pages[name] = newPage[form](name)
				}
			}
		}
		return pages
	}()
)

// showStatus shows what a login is waiting for, or moves on if that is nothing.
func (p *Portal) showStatus(req *request, dest destination, code int, status login.Status, f form) error {
	p.setCookies(req, status.Set)
	if status.Step == login.Done {
		return p.arrive(req, dest, status.Session)
	}
	if status.Step == login.AskFirstFactor && status.Username != "" && f.Error == "" {
		again := req.words.Text("login.password_again")
		if len(p.loginProviders()) > 0 {
			again = req.words.Text("login.again_to_continue")
		}
		f.Notice = cmp.Or(f.Notice, again)
	}
	if status.SteppingUp && f.Error == "" && status.Prompt.Delivery.Problem == "" {
		f.Notice = cmp.Or(f.Notice, req.words.Text("step.second_factor_needed"))
	}
	if status.Message != "" && f.Error == "" {
		f.Notice = cmp.Or(f.Notice, req.words.Render(messages.Recognize(status.Message)))
	}
	return p.renderStep(req, dest, code, status, f)
}

func (p *Portal) renderStep(req *request, dest destination, code int, status login.Status, f form) (err error) {
	if dest.target.Origin != p.Sites.Login() {
		f.Destination = dest.target.Origin.Host()
	}
	f.Client, f.WithoutPasswords = p.clientOf(req, dest), p.WithoutPasswords
	if f.Client != nil {
		f.Username = cmp.Or(f.Username, f.Client.LoginHint)
	}
	for _, other := range p.loginProviders() {
		f.Providers = append(f.Providers, button{other.Name, other.Label})
	}
	if len(p.Domains) > 1 {
		f.Domains = p.Domains
	}
	status.Prompt.Delivery.Problem = req.words.Render(messages.Recognize(status.Prompt.Delivery.Problem))
	f.Username, f.Error = cmp.Or(status.Username, f.Username), cmp.Or(f.Error, status.Prompt.Delivery.Problem)
	f.Enrolling, f.Optional = status.Step == login.AskEnrolment, status.Optional
	f.Prompt, f.PasskeyOptions, f.Text = status.Prompt, status.Prompt.Options, status.Prompt.Delivery
	if status.Prompt.KeyLink != "" {
		f.Enrolment, err = newEnrolment(status.Prompt)
		if err != nil {
			return err
		}
	}
	f.TrustLabel, f.TrustFor = describeTrust(req.words, status.TrustLife)
	f.Recovery = status.Choices.Has(mfa.RecoveryCode)
	for _, method := range status.Choices.Without(status.Method, mfa.RecoveryCode).List() {
		f.Others = append(f.Others, alternative{method, req.words.Render(method.Kind().Words.Switch)})
	}

	return pageOf(status).render(p, req, code, f)
}

func pageOf(status login.Status) page[form] {
	switch status.Step {
	case login.AskNewPassword:
		return newPasswordStep
	case login.AskSecondFactor:
		return factorPages[status.Method.Kind().Page]
	case login.AskEnrolment:
		return factorPages[status.Method.Kind().EnrolPage]
	}
	return passwordStep
}

func describeTrust(words *messages.Localizer, life time.Duration) (label, length string) {
	switch hours := int(life.Hours()); {
	case life == 0:
		return "", ""
	case hours >= 48:
		return words.Text("step.trust_days", "Count", hours/24), words.Text("time.days", "Count", hours/24)
	case hours >= 2:
		return words.Text("step.trust_hours", "Count", hours), words.Text("time.hours", "Count", hours)
	}
	return words.Text("step.trust_briefly"), words.Text("time.short_while")
}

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
	for y := range code.Bounds().Dy() {
		for x := range code.Bounds().Dx() {
			shade := uint8(picture.Palette.Index(code.At(x, y))) //nolint:gosec // The palette has two colours.
			for pixel := range scale * scale {
				picture.SetColorIndex((margin+x)*scale+pixel%scale, (margin+y)*scale+pixel/scale, shade)
			}
		}
	}
	var encoded bytes.Buffer
	err = png.Encode(&encoded, picture)
	return encoded.Bytes(), err
}
