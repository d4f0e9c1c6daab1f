package portal

import (
	"cmp"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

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
		if origin = p.application(own.StartApp); origin == "" {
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
