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

// destination is the page to open after a login, and the proof that the page needs. It is
// carried in the query, so each tab has its own and none expires. A user who alters it
// gains nothing, because the gate decides the request for that page anyway.
type destination struct {
	target site.Target
	need   session.Need

	// bind is the hash of the bind cookie at the target's origin.
	bind string

	// retry is set after a hand-off has failed once.
	retry bool

	// noTarget is set if the link named no target, so that the user's start page applies.
	noTarget bool

	// adding is a factor to enrol during the login. linkToken is an enrolment link's token.
	adding    mfa.Method
	linkToken string
}

func (p *Portal) destinationOf(req *request) destination {
	return p.parseDestination(req, req.r.URL.RawQuery)
}

func (p *Portal) parseDestination(req *request, rawQuery string) destination {
	query, _ := url.ParseQuery(rawQuery) // malformed parameters are skipped
	dest := destination{bind: query.Get("bind"), retry: query.Has("retry"), linkToken: query.Get("invitation")}
	if adding := mfa.Method(query.Get("add")); mfa.MethodsOf(adding) != 0 {
		dest.adding = adding
	}
	dest.need.SecondFactor, dest.need.Methods = query.Has("factor"), mfa.MethodsOf(query["factor"]...)
	if milli, err := strconv.ParseInt(query.Get("since"), 10, 64); err == nil && milli <= p.Now().UnixMilli() {
		dest.need.Since = time.UnixMilli(milli)
	}
	target, named := p.target(req, unpackLink(query.Get("next")))
	dest.target = target
	if !named {
		dest.bind, dest.noTarget = "", !p.handsOff(req)
	}
	return dest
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

// query returns the destination as a page on the given origin carries it.
func (dest destination) query(here site.Origin) string {
	query := url.Values{}
	if !dest.noTarget {
		query.Set("next", packLink(dest.target.From(here)))
	}
	if dest.need.SecondFactor {
		query.Set("factor", "any")
		if dest.need.Methods != 0 {
			query.Del("factor")
		}
		for _, method := range dest.need.Methods.List() {
			query.Add("factor", string(method))
		}
	}
	if dest.adding != "" {
		query.Set("add", string(dest.adding))
	}
	if dest.linkToken != "" {
		query.Set("invitation", dest.linkToken)
	}
	if !dest.need.Since.IsZero() {
		query.Set("since", strconv.FormatInt(dest.need.Since.UnixMilli(), 10))
	}
	if dest.bind != "" {
		query.Set("bind", dest.bind)
	}
	if dest.retry {
		query.Set("retry", "1")
	}
	return "?" + query.Encode()
}

func (p *Portal) requestFor(req *request, dest destination) login.Request {
	r := login.Request{
		Request: firstfactor.Request{HTTP: req.r, Address: req.Address, Application: string(dest.target.Origin), BrowserCookie: req.Cookie(site.BrowserCookie)},
		Origin:  req.Origin, Need: dest.need, Adding: dest.adding, EnrolmentLink: dest.linkToken,
		SessionCookie: req.Cookie(site.SessionCookie), LoginCookie: req.Cookie(site.LoginCookie), TrustCookie: req.Cookie(site.TrustCookie),
	}
	if p.Sites.Login() == "" {
		r.Application = string(req.Origin) // with no login site, a login is valid for this origin only
	} else if client := p.clientAt(req, dest); client != "" {
		r.Application = client
	}
	if dest.noTarget {
		if req.Origin == p.Sites.Login() {
			r.Application = ""
		}
		r.CheckUser = func(_ context.Context, user admission.Applicant) error {
			_, err := p.startPage(req, dest, user)
			return err
		}
	} else {
		r.Page = dest.target.From("")
	}
	return r
}

// clientAt returns the OAuth client that a destination leads to, as an application, or "".
func (p *Portal) clientAt(req *request, dest destination) string {
	if p.leadsToIssuer(dest) {
		if prompt, ok := p.issuer.LoginPrompt(req.r.Context(), dest.target.URI); ok {
			return audit.ClientPrefix + prompt.Client.ID
		}
	}
	return ""
}

// startPage returns where a login with no destination lands. If the user's own
// start page is closed to them, it returns the destination's default and a refusal.
func (p *Portal) startPage(req *request, dest destination, user admission.Applicant) (site.Target, error) {
	// Without a login site, a login opens its own origin and no other.
	reachable := func(origin site.Origin) bool { return req.Origin == p.Sites.Login() || origin == req.Origin }
	fallback := dest.target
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
	if written, err := site.ParseOrigin(name); err == nil && p.Sites.IsApplication(written.WithoutFinalDot()) {
		return written.WithoutFinalDot()
	}
	host, _ := site.NewOrigin("https", name)
	host = host.WithoutFinalDot()
	for _, origin := range p.Sites.Applications() {
		if host.Host() == origin.Host() || host.Host() == origin.Hostname() {
			return origin
		}
	}
	return ""
}
