package e2e

import (
	"net/http"
	"strings"
	"testing"

	"golang.org/x/net/idna"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestEveryKindOfHostNameWorksAsASiteAndAsTheLoginSite(t *testing.T) {
	t.Parallel()
	// As an operator writes it, and as a browser sends it.
	hosts := [][2]string{
		{"my_wiki.corp", "my_wiki.corp"}, {"UPPER.Corp", "upper.corp"}, {"intranet", "intranet"}, {"dotted.corp.", "dotted.corp."},
		{"Bücher.corp", "xn--bcher-kva.corp"}, {"xn--mller-kva.corp", "xn--mller-kva.corp"}, {"faß.corp", "xn--fa-hia.corp"}, {"fass.corp", "fass.corp"},
		{"-edge-.corp", "-edge-.corp"}, {"pr--7.corp", "pr--7.corp"}, {"a~b.corp", "a~b.corp"},
		{"192.0.2.1", "192.0.2.1"}, {"[2001:DB8:0::1]", "[2001:db8::1]"},
	}
	at := func(host string) string { return "http://" + host + ":$PORT" }
	// Caddy would turn HTTPS on for an international name, in spite of its scheme.
	plain := func(options, sites string) string {
		return strings.Replace(caddyfile("backend local\ninsecure_allow_http\n"+options, sites), "disable_redirects", "off", 1)
	}
	sites := lines(at("twin.corp") + ", " + at("twin.corp.") + ` { | protect | reverse_proxy $APP | } | `)
	for _, host := range hosts {
		sites += lines(at(host[0]) + ` { | protect | reverse_proxy $APP | } | `)
	}
	s := start(t, plain("", sites))
	s.addUser("alice")
	for from, to := range map[string]string{"twin.corp": "twin.corp.", "twin.corp.": "twin.corp", "xn--fa-hia.corp": "fass.corp"} {
		var cookies []string
		for _, cookie := range s.logIn(at(from), "alice").Cookies(s.fill(at(from))) {
			cookies = append(cookies, cookie.String())
		}
		line := "Cookie: " + strings.Join(cookies, "; ")
		s.passes("GET /", "Host: "+strings.ToUpper(from)+":$PORT", line)
		s.refuses("GET /", "Host: "+to+":$PORT", line)
	}

	for _, login := range hosts {
		must(t, s.reload(plain("url "+at(login[0]), sites)))
		browser := s.browser()
		form := browser.Open(s.fill(at("fass.corp")))
		if want := s.fill(login[1] + ":$PORT"); form.URL.Host != want {
			t.Errorf("the login page is at %s, want %s", form.URL.Host, want)
		}
		form.LogIn("alice", password).Expect(http.StatusOK, seenAs("alice"))
		for _, host := range hosts {
			address := s.fill(at(host[1]) + "/page")
			if page := browser.Open(address).Expect(http.StatusOK, seenAs("alice")); page.URL.String() != address {
				t.Errorf("%s led to %s", address, page.URL)
			}
		}
	}

	// An application keeps the name under which the first release stored its sessions and tokens.
	must(t, s.reload(plain("url "+at("intranet"), sites)))
	browser := s.logIn(at("dotted.corp."), "alice")
	if len(s.logged(s.fill(`"application":"http://dotted.corp:$PORT"`))) == 0 {
		t.Error("the application has a final dot in its name")
	}
	browser.Open(s.fill(at("intranet"))+"/.gatehouse/account").Follow(s.fill("dotted.corp.:$PORT")).Expect(http.StatusOK, seenAs("alice"))

	// The url need not agree with its site on the final dot.
	for _, login := range []string{"intranet.", "dotted.corp"} {
		must(t, s.reload(plain("url "+at(login), sites)))
		s.logIn(at("fass.corp"), "alice")
	}

	must(t, s.reload(plain("",
		lines(at("twin.corp")+", "+at("twin.corp.")+` { | @twin host twin.corp | protect @twin | reverse_proxy $APP | }`))))
	s.refuses("GET /", "Host: twin.corp.:$PORT")
}

func TestInChromiumOddHostNamesShareOneLogin(t *testing.T) {
	t.Parallel()
	b, s, authority := chromium(t), install(t), testenv.NewAuthority(t)
	encrypted := func(host, directives string) string {
		name, err := idna.ToASCII(host)
		must(t, err)
		s.issue(authority, name, name)
		return lines("https://" + host + ":$PORT { | tls " + name + ".pem " + name + ".key | " + directives + " | } | ")
	}
	// Caddy serves no name with a final dot over HTTPS.
	addresses := []string{"http://dotted.corp.:$PORT2"}
	sites := encrypted("lögin_1.corp", "gatehouse") + lines(addresses[0]+" { | protect | reverse_proxy $APP | } | ")
	for _, host := range []string{"my_wiki.corp", "bücher.corp", "intranet", "pr--7.corp"} {
		sites += encrypted(host, "protect | reverse_proxy $APP")
		addresses = append(addresses, "https://"+host+":$PORT")
	}
	s.configure(caddyfile("backend local\ninsecure_allow_http\nurl https://lögin_1.corp:$PORT", sites))
	s.start()
	s.addUser("alice")
	b.open(s.fill(addresses[0])).logIn("alice", password)
	for _, address := range addresses {
		b.open(s.fill(address+"/page")).shows(seenAs("alice"), "uri=[/page]")
	}
}

func TestAWildcardSiteGetsSingleSignOnOnceOriginsHasIt(t *testing.T) {
	t.Parallel()
	const preview = "http://pr-7.apps.localhost:$PORT"
	sites := lines(`http://login.*.localhost:$PORT2 { | gatehouse | } | http://*.apps.localhost:$PORT { | protect | reverse_proxy $APP | }`)
	options := "backend local\nurl http://login.eu.localhost:$PORT2"
	s := start(t, caddyfile(options, sites))
	s.addUser("alice")
	s.browser().Open(s.fill(preview)).Expect(http.StatusInternalServerError, s.fill("origins "+preview))

	must(t, s.reload(caddyfile(options+"\norigins http://*.apps.localhost:$PORT", sites)))
	browser := s.logIn(preview, "alice")
	browser.Fetch(s.fill("http://pr-8.apps.localhost:$PORT")).Expect(http.StatusUnauthorized)
	browser.Open(s.fill("http://pr-8.apps.localhost:$PORT")).Expect(http.StatusOK, seenAs("alice"))
	browser.Open(s.fill("http://login.eu.localhost:$PORT2/.gatehouse/login?next=http://a.b.apps.localhost:$PORT/")).Expect(http.StatusOK, "Your account")
	wantError(t, s.reload(caddyfile("backend local\nurl http://*.localhost:$PORT2", sites)), "only origins can have")
}
