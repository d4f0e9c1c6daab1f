package site

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

// Cookie is the purpose of one of our cookies.
type Cookie string

// Our cookies.
const (
	SessionCookie Cookie = "session"
	LoginCookie   Cookie = "login"   // a half-finished login
	BindCookie    Cookie = "bind"    // ties a ticket to the browser that asked for it
	BrowserCookie Cookie = "browser" // this browser has logged in before
	TrustCookie   Cookie = "trust"   // lets the user skip their second factor
	CodesCookie   Cookie = "codes"   // new recovery codes, until they are saved
)

const (
	cookiePrefix = "gatehouse_"
	hostPrefix   = "__Host-"
)

// Request is a request as the client sent it, before any rule or rewrite has run.
type Request struct {
	Origin  Origin
	Method  string
	URL     *url.URL
	URI     string // as in the request line
	Address netip.Addr

	// Authorization is kept here so that a second rule can read it after the first
	// has removed the header.
	Authorization string

	// Forwarded is set if the request came through another proxy, so that the
	// connection says nothing about the client.
	Forwarded bool

	// ForwardAuth is set if that proxy only asks whether to let the request pass.
	// StatusOnly is set if it cannot pass a redirect on to the client.
	// FromEnvoy is set if it asks as Envoy does, with the request under a path prefix.
	ForwardAuth, StatusOnly, FromEnvoy bool

	cookies []string // ours, as name=value
}

// TakeCookies moves our cookies from the header into req, so that no
// application sees them. The application's own stay as they were.
func (req *Request) TakeCookies(header http.Header) {
	var kept []string
	for _, line := range header["Cookie"] {
		line = req.takeFromLine(line)
		if line != "" {
			kept = append(kept, line)
		}
	}
	if len(kept) == 0 {
		delete(header, "Cookie")
	} else {
		header["Cookie"] = kept
	}
}

func (req *Request) takeFromLine(line string) string {
	if !strings.Contains(line, cookiePrefix) {
		return line
	}
	var others []string
	for pair := range strings.SplitSeq(line, ";") {
		if trimmed := strings.TrimSpace(pair); strings.HasPrefix(strings.TrimPrefix(trimmed, hostPrefix), cookiePrefix) {
			req.cookies = append(req.cookies, trimmed)
		} else {
			others = append(others, pair)
		}
	}
	return strings.TrimSpace(strings.Join(others, ";"))
}

// HasCookies reports whether the request brought any cookie of ours.
func (req *Request) HasCookies() bool { return len(req.cookies) > 0 }

// Cookie returns the value of one of our cookies, or "".
func (req *Request) Cookie(purpose Cookie) string {
	if len(req.cookies) == 0 {
		return ""
	}
	var room [64]byte // spares every request an allocation
	want := req.appendCookieName(room[:0], purpose)
	for _, pair := range req.cookies {
		if name, value, _ := strings.Cut(pair, "="); name == string(want) {
			return value
		}
	}
	return ""
}

// SetCookie sets one of our cookies. With a life of zero it lasts until the
// browser closes.
func (req *Request) SetCookie(w http.ResponseWriter, purpose Cookie, value string, life time.Duration) {
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // Plain HTTP, where it is allowed, cannot carry a Secure cookie.
		Name: string(req.appendCookieName(nil, purpose)), Value: value, Path: "/", MaxAge: int(life.Seconds()),
		Secure: req.Origin.HTTPS(), HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}

// ClearCookie removes one of our cookies, if the browser sent it.
func (req *Request) ClearCookie(w http.ResponseWriter, purpose Cookie) {
	if req.Cookie(purpose) != "" {
		req.SetCookie(w, purpose, "", -time.Second)
	}
}

// appendCookieName includes the port, because browsers share cookies between ports.
func (req *Request) appendCookieName(name []byte, purpose Cookie) []byte {
	if req.Origin.HTTPS() {
		name = append(name, hostPrefix...)
	}
	name = append(append(name, cookiePrefix...), purpose...)
	if port := req.Origin.Port(); port != "" {
		name = append(append(name, '_'), port...)
	}
	return name
}

// WantsPage reports whether a browser will show the response as a page. Browsers
// send no Sec-Fetch headers over plain HTTP, so Accept is the fallback.
func WantsPage(r *http.Request) bool {
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate" || FromServiceWorker(r)
	}
	return strings.Contains(r.Header.Get("Accept"), "text/html") &&
		r.Header.Get("Upgrade") == "" && r.Header.Get("X-Requested-With") != "XMLHttpRequest"
}

// FromServiceWorker reports whether a request looks like a page load that a service worker
// has passed on with options of its own. The worker may be unable to follow a redirect to
// another origin.
func FromServiceWorker(r *http.Request) bool {
	return r.Header.Get("Sec-Fetch-Mode") == "same-origin" && strings.HasPrefix(r.Header.Get("Accept"), "text/html")
}

// InFrame reports whether a page will be shown inside another. Over plain HTTP browsers
// do not tell.
func InFrame(r *http.Request) bool {
	switch r.Header.Get("Sec-Fetch-Dest") {
	case "iframe", "frame", "embed", "object":
		return true
	}
	return false
}
