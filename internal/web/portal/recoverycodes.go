package portal

import (
	"encoding/base64"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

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

var newCodesPage = newPage[struct{}]("new-codes.html")

func (p *Portal) showNewCodes(x *exchange, current *session.Session) error {
	if err := p.Logins.RequireFresh(x.r.Context(), current); err != nil {
		return err
	}
	return newCodesPage.render(p, x, http.StatusOK, struct{}{})
}

func (p *Portal) submitNewCodes(x *exchange, current *session.Session) error {
	if !x.r.PostForm.Has("replace") {
		return x.redirect(newCodesPath)
	}
	codes, err := p.Logins.ReplaceRecoveryCodes(x.r.Context(), p.accountBrowser(x), current)
	if err != nil {
		return err
	}
	return p.offerCodes(x, journey{target: site.Target{Origin: x.Origin, URI: accountPath}}, current, codes)
}
