package portal

import (
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// A browser that blocks cookies would get the login page again and again, with no
// word of why. So the page sets a probe, and a login that comes without any cookie of
// ours goes on by way of the login page, which looks whether the new ones were kept.
// The probe only spares other browsers that detour: no login needs it.
const probeCookie site.Cookie = "probe"

const cookieCheck = "cookie_check"

// needsCookieCheck leaves out scripts, which may stop at the first answer.
func (req *request) needsCookieCheck() bool { return !req.HasCookies() && site.WantsPage(req.r) }

// probeCookies reports whether the browser has just dropped the cookies of a login.
func (req *request) probeCookies() (blocked bool) {
	if req.HasCookies() {
		return false
	}
	req.SetCookie(req.w, probeCookie, "cookies-are-kept", 0)
	return req.r.URL.Query().Has(cookieCheck)
}

func (req *request) cookieAdvice() string {
	return req.words.Text("login.cookies_blocked", "Host", req.Origin.Host())
}
