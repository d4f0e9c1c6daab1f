package portal

import (
	"context"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// journey is where one tab is going and what it will need there. It travels in
// the query, so each tab has its own and none expires. A visitor who alters it
// gains nothing: the gate decides again on arrival.
type journey struct {
	target site.Target
	need   session.Need

	// bind is the hash of the bind cookie at the target's origin.
	bind string

	// retry is set after a hand-off has failed once.
	retry bool

	// aimless is set if the visitor named no target, so that their start page applies.
	aimless bool

	// adding is a factor to enrol on the way, and invitation an enrolment link's token.
	adding     session.Method
	invitation string
}

func (p *Portal) journeyOf(req *request) journey { return p.parseJourney(req, req.r.URL.RawQuery) }

func (p *Portal) parseJourney(req *request, rawQuery string) journey {
	query, _ := url.ParseQuery(rawQuery) // what is damaged is left out
	j := journey{bind: query.Get("bind"), retry: query.Has("retry"), invitation: query.Get("invitation")}
	if adding := session.Method(query.Get("add")); session.MethodsOf(adding) != 0 {
		j.adding = adding
	}
	j.need.SecondFactor, j.need.Methods = query.Has("factor"), session.MethodsOf(query["factor"]...)
	if milli, err := strconv.ParseInt(query.Get("since"), 10, 64); err == nil && milli <= p.Now().UnixMilli() {
		j.need.Since = time.UnixMilli(milli)
	}
	var ok bool
	if j.target, ok = p.target(req, query.Get("next")); !ok {
		j.bind, j.aimless = "", !p.handsOff(req)
	}
	return j
}

// target returns where a link leads, or else the origin's default page.
func (p *Portal) target(req *request, link string) (site.Target, bool) {
	target, ok := p.Sites.ParseTarget(req.Origin, link)
	if ok && (!strings.HasPrefix(target.URI, Prefix) || strings.HasPrefix(target.URI, accountPath)) {
		return target, true
	}
	if req.Origin == p.Sites.Login() && !p.Sites.IsApplication(req.Origin) {
		return site.Target{Origin: req.Origin, URI: accountPath}, false
	}
	return site.Target{Origin: req.Origin, URI: "/"}, false
}

// query returns the journey as a page on the given origin carries it.
func (j journey) query(here site.Origin) string {
	query := url.Values{}
	if !j.aimless {
		query.Set("next", j.target.From(here))
	}
	if j.need.SecondFactor {
		query.Set("factor", "any")
		if j.need.Methods != 0 {
			query.Del("factor")
		}
		for _, method := range j.need.Methods.List() {
			query.Add("factor", string(method))
		}
	}
	if j.adding != "" {
		query.Set("add", string(j.adding))
	}
	if j.invitation != "" {
		query.Set("invitation", j.invitation)
	}
	if !j.need.Since.IsZero() {
		query.Set("since", strconv.FormatInt(j.need.Since.UnixMilli(), 10))
	}
	if j.bind != "" {
		query.Set("bind", j.bind)
	}
	if j.retry {
		query.Set("retry", "1")
	}
	return "?" + query.Encode()
}

func (p *Portal) browser(req *request, j journey) login.Browser {
	b := login.Browser{
		Request: req.r, Origin: req.Origin, Address: req.Address,
		Application: string(j.target.Origin), Need: j.need, Adding: j.adding, Invitation: j.invitation,
		Cookies: login.Cookies{
			Session: req.Cookie(site.SessionCookie), Login: req.Cookie(site.LoginCookie),
			Browser: req.Cookie(site.BrowserCookie), Trust: req.Cookie(site.TrustCookie),
		},
	}
	if p.Sites.Login() == "" {
		b.Application = string(req.Origin) // the login opens no other, whichever the link names
	} else if client := p.clientAt(req, j); client != "" {
		b.Application = client
	}
	if j.aimless {
		if req.Origin == p.Sites.Login() {
			b.Application = ""
		}
		b.Vet = func(_ context.Context, user admission.Applicant) error {
			_, err := p.startPage(req, j, user)
			return err
		}
	}
	return b
}

// clientAt returns the OAuth client that a journey leads to, as an application, or "".
func (p *Portal) clientAt(req *request, j journey) string {
	if p.leadsToIssuer(j) {
		if prompt, ok := p.issuer.LoginPrompt(req.r.Context(), j.target.URI); ok {
			return audit.ClientPrefix + prompt.Client.ID
		}
	}
	return ""
}
