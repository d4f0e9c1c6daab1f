package routes

import (
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"

	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

// A site's header directive is written for its application, but applies to our own
// responses too, and a deferred one runs after we have set our headers. So two writers
// enclose it: an [ownWriter] inside notes what we set, and a [restoringWriter] outside
// undoes the changes that would break a login.

// siteHeaders is what a site's header directives do.
type siteHeaders struct {
	present bool

	// meantForPages are the headers that a directive sets for a path under our prefix. The
	// operator has chosen those for our pages, so they are left alone.
	meantForPages []string
}

// noteHeaders records a header directive at the end of a trail.
func noteHeaders(trail []position) {
	handler, ok := trail[len(trail)-1].handler.(*headers.Handler)
	entrance := entranceOfTrail(trail)
	if !ok || entrance == nil || handler.Response == nil || handler.Response.HeaderOps == nil {
		return
	}
	entrance.siteHeaders.present = true
	isOurs := func(path string) bool { return strings.HasPrefix(path, portal.Prefix) }
	if !slices.ContainsFunc(trail, func(p position) bool { return slices.ContainsFunc(pathsOf(p.route.MatcherSets), isOurs) }) {
		return
	}
	ops := handler.Response.HeaderOps
	names := slices.Concat(ops.Delete, slices.Collect(maps.Keys(ops.Set)), slices.Collect(maps.Keys(ops.Add)), slices.Collect(maps.Keys(ops.Replace)))
	for _, name := range names {
		entrance.siteHeaders.meantForPages = append(entrance.siteHeaders.meantForPages, http.CanonicalHeaderKey(name))
	}
}

// SiteWriter returns the writer for the handlers after the entrance.
func (state *State) SiteWriter(w http.ResponseWriter) http.ResponseWriter {
	if !state.entrance.siteHeaders.present {
		return w
	}
	return restoringWriter{&caddyhttp.ResponseWriterWrapper{ResponseWriter: w}, state}
}

// OwnWriter returns the writer for a response that we make ourselves.
func (state *State) OwnWriter(w http.ResponseWriter) http.ResponseWriter {
	if !state.entrance.siteHeaders.present {
		return w
	}
	return ownWriter{w, state}
}

type ownWriter struct {
	http.ResponseWriter
	state *State
}

func (w ownWriter) WriteHeader(status int) {
	w.state.ownHeaders = w.Header().Clone()
	w.ResponseWriter.WriteHeader(status)
}

func (w ownWriter) Write(body []byte) (int, error) {
	if w.state.ownHeaders == nil {
		w.WriteHeader(http.StatusOK)
	}
	return w.ResponseWriter.Write(body)
}

func (w ownWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

type restoringWriter struct {
	*caddyhttp.ResponseWriterWrapper
	state *State
}

func (w restoringWriter) WriteHeader(status int) {
	if w.state.ownHeaders != nil {
		w.state.restoreHeaders(w.Header())
	}
	w.ResponseWriterWrapper.WriteHeader(status)
}

// passkeyFeatures finds the members of a permissions policy that can switch passkeys off.
var passkeyFeatures = regexp.MustCompile(`publickey-credentials-[^,;]*[,;]?\s*`)

func (state *State) restoreHeaders(header http.Header) {
	set := func(name string, values []string) {
		switch {
		case slices.Contains(state.entrance.siteHeaders.meantForPages, name):
		case len(values) == 0:
			delete(header, name)
		default:
			header[name] = values
		}
	}
	for _, name := range []string{"Content-Security-Policy", "Referrer-Policy", "Cache-Control", "Set-Cookie"} {
		if values := state.ownHeaders[name]; values != nil {
			set(name, values)
		}
	}
	set("Clear-Site-Data", nil)
	for _, name := range []string{"Permissions-Policy", "Feature-Policy"} {
		var kept []string
		for _, line := range header[name] {
			if rest := strings.TrimRight(passkeyFeatures.ReplaceAllString(line, ""), ",; "); rest != "" {
				kept = append(kept, rest)
			}
		}
		set(name, kept)
	}
	if state.Request.Origin == state.Engine.Gate.Sites.Login() {
		// These would cut a client's pop-up off from its opener, and block the client's logo.
		set("Cross-Origin-Opener-Policy", nil)
		set("Cross-Origin-Embedder-Policy", nil)
	}
}
