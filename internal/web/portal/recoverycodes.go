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

func (p *Portal) offerCodes(req *request, dest destination, s *session.Session, codes []string) error {
	sealed, err := secret.SealJSON(p.codesKey(s), newCodes{codes, p.Now().Add(codesLife)})
	if err != nil {
		return err
	}
	req.SetCookie(req.w, site.CodesCookie, base64.RawURLEncoding.EncodeToString(sealed), codesLife)
	return req.redirect(codesPath + dest.query(req.Origin))
}

func (p *Portal) showCodes(req *request) error {
	current, err := p.currentSession(req)
	if err != nil {
		return err
	}
	var offered newCodes
	if sealed, err := base64.RawURLEncoding.DecodeString(req.Cookie(site.CodesCookie)); err == nil && current != nil {
		offered, _ = secret.OpenJSON[newCodes](p.codesKey(current), sealed) // unreadable counts as expired
	}
	if !p.Now().Before(offered.Expires) {
		return p.dismissCodes(req)
	}
	heading := req.words.Text("recovery.file_heading", "Name", p.Name, "Username", current.Principal.Username())
	text := heading + "\r\n\r\n" + strings.Join(offered.Codes, "\r\n") + "\r\n"
	return codesPage.render(p, req, http.StatusOK, codeSheet{offered.Codes, dataURL("text/plain;charset=utf-8", []byte(text))})
}

func (p *Portal) dismissCodes(req *request) error {
	req.ClearCookie(req.w, site.CodesCookie)
	// The user has just logged in. The time spent saving the codes must not force another login.
	dest := p.destinationOf(req)
	dest.need.Since = time.Time{}
	return req.redirect(loginPath + dest.query(req.Origin))
}
