package portal

import (
	"cmp"
	"context"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// journey is the page to open after a login, and the proof that the page needs. It is
// carried in the query, so each tab has its own and none expires. A user who alters it
// gains nothing, because the gate decides the request for that page anyway.
type journey struct {
	target site.Target
	need   session.Need

	// bind is the hash of the bind cookie at the target's origin.
	bind string

	// retry is set after a hand-off has failed once.
	retry bool

	// aimless is set if the link named no target, so that the user's start page applies.
	aimless bool

	// adding is a factor to enrol during the login. linkToken is an enrolment link's token.
	adding    mfa.Method
	linkToken string
}

func (p *Portal) journeyOf(req *request) journey { return p.parseJourney(req, req.r.URL.RawQuery) }

func (p *Portal) parseJourney(req *request, rawQuery string) journey {
	query, _ := url.ParseQuery(rawQuery) // malformed parameters are skipped
	j := journey{bind: query.Get("bind"), retry: query.Has("retry"), linkToken: query.Get("invitation")}
	if adding := mfa.Method(query.Get("add")); mfa.MethodsOf(adding) != 0 {
		j.adding = adding
	}
	j.need.SecondFactor, j.need.Methods = query.Has("factor"), mfa.MethodsOf(query["factor"]...)
	if milli, err := strconv.ParseInt(query.Get("since"), 10, 64); err == nil && milli <= p.Now().UnixMilli() {
		j.need.Since = time.UnixMilli(milli)
	}
	target, named := p.target(req, query.Get("next"))
	j.target = target
	if !named {
		j.bind, j.aimless = "", !p.handsOff(req)
	}
	return j
}

// target returns where a link leads and true, or else the origin's default page and false.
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
	if j.linkToken != "" {
		query.Set("invitation", j.linkToken)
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

func (p *Portal) requestFor(req *request, j journey) login.Request {
	r := login.Request{
		Request: firstfactor.Request{HTTP: req.r, Address: req.Address, Application: string(j.target.Origin), BrowserCookie: req.Cookie(site.BrowserCookie)},
		Origin:  req.Origin, Need: j.need, Adding: j.adding, EnrolmentLink: j.linkToken,
		SessionCookie: req.Cookie(site.SessionCookie), LoginCookie: req.Cookie(site.LoginCookie), TrustCookie: req.Cookie(site.TrustCookie),
	}
	if p.Sites.Login() == "" {
		r.Application = string(req.Origin) // with no login site, a login is valid for this origin only
	} else if client := p.clientAt(req, j); client != "" {
		r.Application = client
	}
	if j.aimless {
		if req.Origin == p.Sites.Login() {
			r.Application = ""
		}
		r.CheckUser = func(_ context.Context, user admission.Applicant) error {
			_, err := p.startPage(req, j, user)
			return err
		}
	}
	return r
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

// startPage returns where a login with no destination lands. If the user's own
// start page is closed to them, it returns the journey's default and a refusal.
func (p *Portal) startPage(req *request, j journey, user admission.Applicant) (site.Target, error) {
	// Without a login site, a login opens its own origin and no other.
	reachable := func(origin site.Origin) bool { return req.Origin == p.Sites.Login() || origin == req.Origin }
	fallback := j.target
	if configured, ok := p.Sites.ParseTarget(req.Origin, p.StartURL); ok && reachable(configured.Origin) && p.MayOpen(req.r.Context(), user, configured) == nil {
		fallback = configured
	}

	own := user.Session.Principal.Properties()
	origin := fallback.Origin
	if own.StartApp != "" {
		origin = p.application(own.StartApp)
		if origin == "" {
			return fallback, delegate.Refuse(delegate.NotAuthorized, "the start application %q is not a protected site", own.StartApp)
		}
	} else if own.StartPath == "" || !p.Sites.IsApplication(origin) && origin == p.Sites.Login() {
		return fallback, nil
	}
	if !reachable(origin) {
		return fallback, nil
	}
	target, ok := p.Sites.ParseTarget(req.Origin, string(origin)+site.EscapeURI(cmp.Or(own.StartPath, "/")))
	if !ok || strings.HasPrefix(target.URI, Prefix) {
		target = site.Target{Origin: origin, URI: "/"}
	}
	if err := p.MayOpen(req.r.Context(), user, target); delegate.ReasonOf(err) != "" {
		return fallback, delegate.Refuse(delegate.NotAuthorized, "the user may not enter their start application %s: %v", origin, err)
	} else if err != nil {
		return fallback, err
	}
	return target, nil
}

// application returns the protected origin that an origin or host name means, or "".
func (p *Portal) application(name string) site.Origin {
	written, _ := site.ParseOrigin(name) // or else it is a host name
	for _, origin := range p.Sites.Applications() {
		if origin == written || strings.EqualFold(name, origin.Host()) || strings.EqualFold(name, origin.Hostname()) {
			return origin
		}
	}
	return ""
}
