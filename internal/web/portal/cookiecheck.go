package portal

import "github.com/gatehouse-auth/gatehouse/internal/core/site"

// A browser that blocks cookies would get the login page again and again, with no
// word of why. So the page sets a probe, and a login that comes without any cookie of
// ours goes on by way of the login page, which looks whether the new ones were kept.
// The probe only spares other browsers that detour: no login needs it.
const probeCookie site.Cookie = "probe"

const cookieCheck = "cookie_check"

// needsCookieCheck leaves out scripts, which may stop at the first answer.
func (x *exchange) needsCookieCheck() bool { return !x.HasCookies() && WantsPage(x.r) }

// probeCookies reports whether the browser has just dropped the cookies of a login.
func (x *exchange) probeCookies() (blocked bool) {
	if x.HasCookies() {
		return false
	}
	x.SetCookie(x.w, probeCookie, "cookies-are-kept", 0)
	return x.r.URL.Query().Has(cookieCheck)
}

func (x *exchange) cookieAdvice() string {
	return "Your browser did not keep the cookie that a login needs. Allow cookies for " + x.Origin.Host() + ", then log in again."
}
