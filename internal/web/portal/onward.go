package portal

import (
	"net/http"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// A proxy in front may add headers to our responses that make redirects fail:
//
//   - Under a policy with form-action 'self', Chrome and Safari do not follow the
//     redirects after a form to another origin.
//   - A cookie that was rewritten to SameSite=Strict is not sent after a redirect that
//     began on another site.
//
// A page that leads onward starts a new navigation, to which neither applies. We cannot
// see what the proxy adds, so every browser behind a proxy gets that page.
var onwardPage = newPage[struct{ Link string }]("onward.html")

// reloaded is the query parameter that marks the second request for a page.
const reloaded = "reloaded"

// mayMeetAddedHeaders reports whether a browser's own window has reached us through a
// proxy. Scripts that play a browser do not send Upgrade-Insecure-Requests, and get redirects.
func (req *request) mayMeetAddedHeaders() bool {
	has := func(name string) bool { return req.r.Header[name] != nil }
	proxied := req.Forwarded || req.Origin.HTTPS() && req.r.TLS == nil ||
		slices.ContainsFunc([]string{"X-Forwarded-For", "X-Forwarded-Proto", "X-Real-Ip", "Forwarded", "Via"}, has)
	return proxied && has("Upgrade-Insecure-Requests") && site.WantsPage(req.r) && !site.InFrame(req.r)
}

// sendOnward puts the link into the page and not into a Refresh header, because it may hold
// a ticket or a code, and access logs record headers.
func (p *Portal) sendOnward(req *request, link string) error {
	if link == req.URI {
		// A browser does not load the address that it is at, if that has a # part.
		separator := "?"
		if strings.Contains(link, "?") {
			separator = "&"
		}
		link += separator + reloaded
	}
	return onwardPage.render(p, req, http.StatusOK, struct{ Link string }{link})
}

// needsCookie has a browser that came from elsewhere without a cookie ask once more, from
// this origin, before the page is served.
func (p *Portal) needsCookie(cookie site.Cookie, serve handler) handler {
	return func(req *request) error {
		from := req.r.Header.Get("Sec-Fetch-Site")
		if req.Cookie(cookie) != "" || from == "same-origin" || from == "same-site" || !req.mayMeetAddedHeaders() || req.r.URL.Query().Has(reloaded) {
			return serve(req)
		}
		return p.sendOnward(req, req.URI)
	}
}

// mayLeaveOrigin is for a form whose redirects can end on another origin.
func (p *Portal) mayLeaveOrigin(serve handler) handler {
	return func(req *request) error {
		if req.r.Method == http.MethodPost && req.mayMeetAddedHeaders() {
			req.w = onwardWriter{req.w, p, *req}
		}
		return serve(req)
	}
}

// onwardWriter answers with the onward page in place of a redirect.
type onwardWriter struct {
	http.ResponseWriter
	portal *Portal
	req    request
}

func (w onwardWriter) WriteHeader(status int) {
	// A browser may refuse to start an app for a page, so an app's scheme keeps its redirect.
	link := w.Header().Get("Location")
	scheme, _, _ := strings.Cut(link, ":")
	if status == http.StatusSeeOther && (strings.HasPrefix(link, "/") || scheme == "https" || scheme == "http") {
		w.Header().Del("Location")
		if err := w.portal.sendOnward(&w.req, link); err != nil {
			w.portal.showError(&w.req, err)
		}
		return
	}
	w.ResponseWriter.WriteHeader(status)
}

// ServeIssuer answers a request for one of the issuer's paths.
func (p *Portal) ServeIssuer(w http.ResponseWriter, r *http.Request, original *site.Request) {
	if site.WantsPage(r) {
		forbidCaching(w.Header())
	}
	_ = p.mayLeaveOrigin(func(req *request) error { // the issuer shows its own errors
		p.issuer.ServeHTTP(req.w, withRequest(r, original))
		return nil
	})(newRequest(w, r, original))
}
