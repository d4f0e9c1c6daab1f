package engine

import (
	"bytes"
	"compress/flate"
	"crypto/rand"
	"encoding/base64"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func TestALoginAfterAnExpiredFormReturnsToTheFormsPage(t *testing.T) {
	r := newRig(t, withLoginSite)
	for referer, want := range map[string]string{
		wiki + "/items/7?tab=a%20b": "/items/7?tab=a%20b",
		"":                          "/", crm + "/items/7": "/", wiki + ".evil.example/items": "/", wiki + "//evil.example": "/",
		wiki + "/.gatehouse/logout": "/",
	} {
		page := r.browser().Send(http.MethodPost, wiki+"/items/7/delete", url.Values{}, "Sec-Fetch-Mode", "navigate", "Referer", referer)
		if got := page.Expect(401, "was not passed on").Follow("Log in").LogIn("alice", rightPassword).Expect(200).URL.String(); got != wiki+want {
			t.Errorf("a form on %q led to %s, want %s", referer, got, want)
		}
	}
}

func TestAPageLoadThroughAServiceWorkerGetsAWayToLogIn(t *testing.T) {
	r := newRig(t, withLoginSite)
	r.rules = map[string]*gate.Rule{"/plain": {}, "/basic": {Basic: true}}
	for path := range r.rules {
		page := r.browser().Send(http.MethodGet, wiki+path+"?a=b", nil, "Sec-Fetch-Mode", "same-origin", "Accept", "text/html,*/*;q=0.8")
		if got := page.Expect(401).Follow("Log in").LogIn("alice", rightPassword).Expect(200).URL.String(); got != wiki+path+"?a=b" {
			t.Errorf("%s led to %s", path, got)
		}
	}
	r.browser().Fetch(wiki+"/plain").Expect(401, wiki+"/.gatehouse/login")
}

func TestALongLinkSurvivesALoginInAddressesThatProxiesTake(t *testing.T) {
	const nginxLimit = 8 << 10
	r := newRig(t, withLoginSite)
	engine := r.transport("192.0.2.1")
	limited := transport(func(sent *http.Request) (*http.Response, error) {
		if line := "POST " + sent.URL.RequestURI() + " HTTP/1.1\r\n"; len(line) > nginxLimit {
			t.Errorf("the request line for %s has %d bytes", sent.URL.Path, len(line))
		}
		return engine.RoundTrip(sent)
	})
	noise := make([]byte, 5700)
	rand.Read(noise)
	for _, query := range []string{
		strings.Repeat("a=(b:'c'),%22&", 280), url.QueryEscape(string(noise[:3000])), base64.StdEncoding.EncodeToString(noise),
	} {
		link := wiki + "/discover?" + query
		if got := visitor.New(t, limited).Open(link).LogIn("alice", rightPassword).Expect(200).URL.String(); got != link {
			t.Errorf("a link of %d bytes led to %.100s", len(link), got)
		}
	}

	pack := func(link string) string {
		var packed bytes.Buffer
		compressor, _ := flate.NewWriter(&packed, flate.BestCompression)
		_, err := compressor.Write([]byte(link))
		r.must(err)
		r.must(compressor.Close())
		return "~" + base64.RawURLEncoding.EncodeToString(packed.Bytes())
	}
	b := r.loggedIn("alice")
	for next, want := range map[string]string{
		pack("/kept"): "/kept", pack("https://evil.example/"): "/", pack("/" + strings.Repeat("a", 1<<20)): "/", pack("/cut-short")[:8]: "/", "~!": "/",
	} {
		if got := b.Open(wiki + "/.gatehouse/login?next=" + next).URL.String(); got != wiki+want {
			t.Errorf("next=%.30s led to %.100s, want %s", next, got, want)
		}
	}
}

func TestAFrameIsNeverGivenAForm(t *testing.T) {
	r := newRig(t, withLoginSite)
	framed := func(b *visitor.Browser, address string) *visitor.Page {
		return b.Send(http.MethodGet, address, nil, "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "iframe")
	}
	b := r.browser()
	framed(b, wiki+"/panel").Expect(403, "wiki.example.org").Follow("Open in a new tab").LogIn("alice", rightPassword).Expect(200, "user=alice;")
	framed(b, crm).Expect(200, "user=alice;")
	for _, page := range []*visitor.Page{
		framed(r.browser(), wiki), framed(b, loginSite+"/.gatehouse/account"), framed(b, wiki+"/.gatehouse/logout"), framed(b, wiki+"/.gatehouse/ticket?retry=1"),
	} {
		page.Expect(403, "Open in a new tab")
		if page.Texts("form") != nil || page.Header.Get("X-Frame-Options") != "" || strings.Contains(page.Header.Get("Content-Security-Policy"), "frame-ancestors") {
			t.Errorf("%s has a form, or cannot be read in a frame: %q\n%s", page.URL, page.Header, page.Body)
		}
	}
}

func TestALoginSiteThatArrivesOnAnotherPortNamesTheFixAndDoesNotLoop(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Sites, _ = site.NewSites(loginSite+":8443", []site.Origin{wiki}, false) })
	r.must(r.config.Sites.Add(loginSite, false))
	engine := r.transport("192.0.2.1")
	dropsPort := transport(func(sent *http.Request) (*http.Response, error) {
		passed := sent.Clone(sent.Context())
		passed.URL.Host = sent.URL.Hostname()
		return engine.RoundTrip(passed)
	})
	visitor.New(t, dropsPort).Open(wiki).Expect(500, loginSite+":8443", "Host header on unchanged")
}

func TestAPasskeyFormThatNoScriptFilledInSaysSoAndIsNotCounted(t *testing.T) {
	r, key, logIn := passkeyRig(t)
	page := logIn(r.browser(), "alice")
	for range 10 {
		page = page.Submit().Expect(422, "script did not run")
	}
	key.Answer(page).Expect(200, "user=alice;")
}
