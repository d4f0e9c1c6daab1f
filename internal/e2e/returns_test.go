package e2e

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func TestInChromiumAnEndedSessionLeadsBackFromAFormAFrameAndAServiceWorker(t *testing.T) {
	t.Parallel()
	b := chromium(t).newLenientTab()
	s := start(t, caddyfile("backend local", inWiki(`protect { | public /open | } | reverse_proxy $APP`)))
	s.addUser("alice")
	item := s.fill(wiki + "/items/7?tab=2")
	endSession := func() { b.newTab().open(s.fill(wiki + "/.gatehouse/logout")).click("Log out") }

	b.open(item).logIn("alice", password).evaluate(`document.body.innerHTML = '<form method="post" action="/items/7/delete"><button>Delete</button></form>'`)
	endSession()
	s.keepsOut(func() { b.click("Delete").shows("was not passed on").click("Log in") })
	b.logIn("alice", password).shows(seenAs("alice")).isAt(item)

	endSession()
	b.open(s.fill(wiki + "/open")).evaluate(`document.body.innerHTML = '<iframe src="/items/7"></iframe>'`)
	eventually(t, "the frame has a way out", func() bool {
		return strings.Contains(b.evaluate(`frames[0].document.readyState == "complete" ? frames[0].document.body.innerText : ""`), "Open in a new tab")
	})
	link := b.evaluate(`frames[0].document.querySelector("a[target=_blank]").href`)
	b.evaluate(`document.documentElement.replaceWith(document.importNode(frames[0].document.documentElement, true)), ""`)
	eventually(t, "the copy of the frame has its style", func() bool { return b.evaluate("String(document.styleSheets.length)") != "0" })
	b.fits("frame").open(link).logIn("alice", password).shows(seenAs("alice"), "uri=[/items/7]")

	// With a login site, the worker sees redirects to another origin.
	must(t, s.reload(caddyfile("backend local\nurl "+loginSite, loginBlock+protectedWiki)))
	get(b, chromedp.Evaluate[string](`navigator.serviceWorker.register("/worker.js").then(() => navigator.serviceWorker.ready).then(() => "")`, chromedp.EvalAwaitPromise))
	if r := s.reaches(func() { b.open(item) }); r.Header.Get("Sec-Fetch-Mode") != "same-origin" {
		t.Fatalf("the page load did not come from the worker: %q", r.Header)
	}
	endSession()
	b.open(item).shows("Log in to continue").click("Log in").logIn("alice", password).shows(seenAs("alice")).isAt(item)
}

func TestABalancerThatDropsThePortFromHostStillLeadsToTheLogin(t *testing.T) {
	t.Parallel()
	s, front, authority := install(t), unusedPort(t), testenv.NewAuthority(t)
	s.issue(authority, "front", "*.example.com")
	testenv.StartNginx(t, front, example(t, "load-balancer/nginx.conf", "443", "127.0.0.1:"+front, "/etc/ssl/example.com", s.Path("front"),
		"10.0.0.21:8080", s.fill("127.0.0.1:$PORT"), "10.0.0.22:8080", s.fill("127.0.0.1:$PORT"), "Host $http_host", "Host $host"))
	host := "wiki.example.com:" + front
	config := func(origins string) string {
		return caddyfile(fmt.Sprintf("backend local\nurl https://login.example.com:%s\norigins https://%s %s", front, host, origins),
			lines(`http://login.example.com:$PORT { | gatehouse | } | http://wiki.example.com:$PORT { | protect | reverse_proxy $APP | }`))
	}
	s.configure(config(""))
	s.start()
	s.addUser("alice")
	transport := s.transport()
	transport.TLSClientConfig = authority.ClientConfig()

	link := "https://" + host + "/?"
	for len(link) < 7000 {
		link += rand.Text()
	}
	var page *visitor.Page
	r := s.reaches(func() {
		page = visitor.New(t, transport).Open(link).LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
	})
	if page.URL.String() != link || r.Host != host {
		t.Errorf("landed on %.100s, and the application got the host %s", page.URL, r.Host)
	}

	must(t, s.reload(config("https://wiki.example.com:9443")))
	visitor.New(t, transport).Open("https://"+host).Expect(http.StatusForbidden, "does not have the port of", host, "$http_host")
}
