package site

import (
	"net/http"
	"net/netip"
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
	TrustCookie   Cookie = "trust"   // stands in for a second factor
	CodesCookie   Cookie = "codes"   // new recovery codes, until they are saved
)

const (
	cookiePrefix = "gatehouse_"
	hostPrefix   = "__Host-"
)

// Visit is what we know of a request before any rule or rewrite has run.
type Visit struct {
	Origin  Origin
	Method  string
	URI     string
	Address netip.Addr

	// Authorization is kept here so that a second rule can read it after the first
	// has taken it off the request.
	Authorization string

	// StatusOnly is set for a proxy that takes no redirect for an answer.
	StatusOnly bool

	cookies []string // ours, as name=value
}

// TakeCookies moves our cookies from the header into the visit, so that no
// application sees them. The application's own stay as they were.
func (v *Visit) TakeCookies(header http.Header) {
	var kept []string
	for _, line := range header["Cookie"] {
		if line = v.takeFromLine(line); line != "" {
			kept = append(kept, line)
		}
	}
	if len(kept) == 0 {
		delete(header, "Cookie")
	} else {
		header["Cookie"] = kept
	}
}

func (v *Visit) takeFromLine(line string) string {
	if !strings.Contains(line, cookiePrefix) {
		return line
	}
	var others []string
	for pair := range strings.SplitSeq(line, ";") {
		if trimmed := strings.TrimSpace(pair); strings.HasPrefix(strings.TrimPrefix(trimmed, hostPrefix), cookiePrefix) {
			v.cookies = append(v.cookies, trimmed)
		} else {
			others = append(others, pair)
		}
	}
	return strings.TrimSpace(strings.Join(others, ";"))
}

// HasCookies reports whether the request brought any cookie of ours.
func (v *Visit) HasCookies() bool { return len(v.cookies) > 0 }

// Cookie returns the value of one of our cookies, or "".
func (v *Visit) Cookie(purpose Cookie) string {
	if len(v.cookies) == 0 {
		return ""
	}
	var room [64]byte // spares every request an allocation
	want := v.appendCookieName(room[:0], purpose)
	for _, pair := range v.cookies {
		if name, value, _ := strings.Cut(pair, "="); name == string(want) {
			return value
		}
	}
	return ""
}

// SetCookie sets one of our cookies. With a life of zero it lasts until the
// browser closes.
func (v *Visit) SetCookie(w http.ResponseWriter, purpose Cookie, value string, life time.Duration) {
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // Plain HTTP, where it is allowed, cannot carry a Secure cookie.
		Name: string(v.appendCookieName(nil, purpose)), Value: value, Path: "/", MaxAge: int(life.Seconds()),
		Secure: v.Origin.HTTPS(), HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}

// ClearCookie removes one of our cookies, if the browser sent it.
func (v *Visit) ClearCookie(w http.ResponseWriter, purpose Cookie) {
	if v.Cookie(purpose) != "" {
		v.SetCookie(w, purpose, "", -time.Second)
	}
}

// appendCookieName includes the port, because browsers share cookies between ports.
func (v *Visit) appendCookieName(name []byte, purpose Cookie) []byte {
	if v.Origin.HTTPS() {
		name = append(name, hostPrefix...)
	}
	name = append(append(name, cookiePrefix...), purpose...)
	if port := v.Origin.Port(); port != "" {
		name = append(append(name, '_'), port...)
	}
	return name
}
