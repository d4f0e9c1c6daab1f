package e2e

import (
	"cmp"
	"net/http"
	"strings"
	"testing"
)

// lines lets a table hold a Caddyfile on one line: " | " breaks it, and RULE is
// a block that admits staff alone.
var lines = strings.NewReplacer(" | ", "\n", "RULE", "{\nallow role staff\n}").Replace

func inWiki(directives string) string { return wiki + " {\n" + lines(directives) + "\n}\n" }

var placements = []struct {
	name, sites string
	guarded     string // a URI that needs the rule; default /admin/x?y=1
	content     string // what it shows; default, the application's page for alice
	open        string // a URI that anyone may open
	global      string
}{
	{name: "site level", sites: inWiki(`protect RULE | reverse_proxy $APP`)},
	{name: "written last", sites: inWiki(`reverse_proxy $APP | protect RULE`)},
	{name: "path matcher", sites: inWiki(`protect /admin/* RULE | reverse_proxy $APP`), open: "/other"},
	{name: "named matcher", sites: inWiki(`@admin path_regexp ^/admin/ | protect @admin RULE | reverse_proxy $APP`), open: "/other"},
	{name: "negated matcher", sites: inWiki(`@private not path /pub/* | protect @private RULE | reverse_proxy $APP`), open: "/pub/x"},
	{name: "two that must agree", sites: inWiki(`protect | protect /admin/* RULE | reverse_proxy $APP`)},
	{name: "snippet", sites: lines(`(staff) { | protect RULE | } | `) + inWiki(`import staff | reverse_proxy $APP`)},
	{name: "above handle", sites: inWiki(`protect RULE | handle /admin/* { | reverse_proxy $APP | } | handle { | respond other | }`)},
	{name: "handle", sites: inWiki(`handle /admin/* { | protect RULE | reverse_proxy $APP | } | handle { | reverse_proxy $APP | }`), open: "/other"},
	{name: "fallback handle", sites: inWiki(`handle /pub/* { | reverse_proxy $APP | } | handle { | protect RULE | reverse_proxy $APP | }`), open: "/pub/x"},
	{name: "alone in handle", sites: inWiki(`handle /admin/* { | protect RULE | } | reverse_proxy $APP`), open: "/other"},
	{
		name:    "handle_path",
		sites:   inWiki(`handle_path /admin/* { | protect { | allow role staff | public /pub/* | } | reverse_proxy $APP | }`),
		content: "user=[alice] uri=[/x?y=1]", open: "/admin/pub/x",
	},
	{
		name:    "matcher behind a rewrite in handle_path",
		sites:   inWiki(`handle_path /app/* { | rewrite * /index.php?page={path} | protect /admin/* RULE | reverse_proxy $APP | }`),
		guarded: "/App/admin/x", open: "/app/other",
	},
	{name: "route", sites: inWiki(`route { | respond /health ok | protect RULE | reverse_proxy $APP | }`), open: "/health"},
	{name: "alone in route", sites: inWiki(`route /admin/* { | protect RULE | } | reverse_proxy $APP`), open: "/other"},
	{name: "route beside an open handle", sites: inWiki(`handle /pub/* { | respond ok | } | route { | protect RULE | reverse_proxy $APP | }`), open: "/pub/x"},
	{name: "matcher in a route beside an open handle", sites: inWiki(`handle /pub/* { | respond ok | } | route { | protect /admin/* RULE | } | reverse_proxy $APP`), open: "/pub/x"},
	{name: "behind forward_auth", sites: inWiki(`forward_auth 127.0.0.1:$PORT { | uri /check | header_up Host check.localhost | } | handle /admin/* { | protect RULE | } | reverse_proxy $APP`) +
		lines(`http://check.localhost:$PORT { | respond 204 | }`), open: "/other"},
	{name: "try_files", sites: inWiki(`root $DIR/www | try_files {path} /index.html | protect RULE | file_server`), content: "the index"},
	{name: "matcher beside try_files", sites: inWiki(`root $DIR/www | try_files {path} /index.html | protect /admin/* RULE | file_server`), content: "the index", open: "/other"},
	{name: "file_server", sites: inWiki(`root $DIR/www | protect /private/* RULE | file_server browse`), guarded: "/private/plan.txt", content: "the plan", open: "/"},
	{name: "rewrite of everything", sites: inWiki(`rewrite * /index.php | protect RULE | reverse_proxy $APP`), content: "user=[alice] uri=[/index.php?y=1]"},
	{name: "rewrite into the matcher", sites: inWiki(`rewrite /old /admin/x | protect /admin/* RULE | reverse_proxy $APP`), guarded: "/old", open: "/other"},
	{name: "uri", sites: inWiki(`uri strip_prefix /admin | protect /admin/* RULE | reverse_proxy $APP`), content: "user=[alice] uri=[/x?y=1]", open: "/other"},
	{name: "redir of all else", sites: inWiki(`@else not path /admin/* /home | redir @else /home | protect /admin/* RULE | reverse_proxy $APP`), open: "/other"},
	{name: "handle_errors that serves the application", sites: inWiki(`protect RULE | reverse_proxy $APP | handle_errors { | reverse_proxy $APP | }`)},
	{name: "in handle_errors", sites: inWiki(`gatehouse | error 404 | handle_errors { | protect RULE | reverse_proxy $APP | }`)},
	{name: "encode and templates", sites: inWiki(`encode gzip | templates | protect RULE | reverse_proxy $APP`)},
	{name: "beside an open site", sites: lines(`http://open.example.org:$PORT { | respond ok | } | `) + inWiki(`protect RULE | reverse_proxy $APP`)},
	{name: "site with two names", sites: "http://other.localhost:$PORT, " + inWiki(`protect RULE | reverse_proxy $APP`)},
	{name: "catch-all site", sites: lines(`:$PORT { | protect RULE | reverse_proxy $APP | }`), global: "origins " + wiki},
	{name: "handle in a catch-all site", sites: lines(`:$PORT { | handle /admin/* { | protect RULE | } | reverse_proxy $APP | }`), global: "origins " + wiki, open: "/other"},
	{name: "catch-all site beside a named one", sites: lines(`http://open.localhost:$PORT { | respond ok | } | :$PORT { | protect RULE | reverse_proxy $APP | }`), global: "origins " + wiki},
	{name: "wildcard site", sites: lines(`http://*.localhost:$PORT { | protect RULE | reverse_proxy $APP | }`), global: "origins " + wiki},
	{name: "handle for a host of a wildcard site", sites: lines(`http://*.localhost:$PORT { | @wiki host wiki.localhost | handle @wiki { | protect RULE | reverse_proxy $APP | } | }`)},
	{name: "above the hosts of a wildcard site", sites: lines(`http://*.localhost:$PORT { | protect RULE | @wiki host wiki.localhost | reverse_proxy @wiki $APP | }`)},
	{name: "matcher for a host of a wildcard site", sites: lines(`http://*.localhost:$PORT { | @wiki host wiki.localhost | protect @wiki RULE | reverse_proxy $APP | }`)},
	{name: "above a named route", sites: lines(`&(app) { | reverse_proxy $APP | } | `) + inWiki(`protect RULE | invoke app`)},
	{name: "second in a named route", sites: lines(`&(guard) { | header X-Site wiki | protect | protect RULE | } | `) + inWiki(`gatehouse | invoke guard | reverse_proxy $APP`)},
	{name: "in a named route", sites: lines(`&(app) { | protect RULE | reverse_proxy $APP | } | `) + inWiki(`gatehouse | invoke app`)},
}

func TestEveryPlacementLogsInAndDenies(t *testing.T) {
	t.Parallel()
	for _, mode := range []struct{ name, options, sites string }{
		{"own login pages", "", ""},
		{"login site", "url " + loginSite, loginBlock},
	} {
		t.Run(mode.name, func(t *testing.T) {
			t.Parallel()
			s := start(t, caddyfile("backend local", protectedWiki))
			s.addUser("alice", "staff")
			s.addUser("mallory")
			s.write("www/index.html", "the index")
			s.write("www/private/plan.txt", "the plan")
			for _, p := range placements {
				t.Run(p.name, func(t *testing.T) {
					s := s.in(t)
					must(t, s.reload(caddyfile("backend local\n"+mode.options+"\n"+p.global, mode.sites+p.sites)))
					s.checkGuarded(wiki+cmp.Or(p.guarded, "/admin/x?y=1"), cmp.Or(p.content, seenAs("alice")))
					if p.open != "" {
						s.browser().Fetch(s.fill(wiki + p.open)).Expect(http.StatusOK)
					}
				})
			}
		})
	}
}

// checkGuarded checks that alice can open an address, and that mallory and
// strangers cannot.
func (s *server) checkGuarded(address, content string) {
	s.t.Helper()
	address = s.fill(address)
	s.keepsOut(func() {
		s.browser().Fetch(address).Expect(http.StatusUnauthorized)
		s.browser().Open(address).LogIn("mallory", password).Expect(http.StatusForbidden, "No access")
	})
	if page := s.browser().Open(address).LogIn("alice", password).Expect(http.StatusOK, content); page.URL.String() != address {
		s.t.Errorf("landed on %s, want %s", page.URL, address)
	}
}

func TestAProtectThatRequestsWouldGoAroundIsRefused(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	for name, sites := range map[string]string{
		"route beside handle":           inWiki(`route { | protect | } | handle { | reverse_proxy $APP | }`),
		"route beside a handle for one": inWiki(`route { | protect | } | handle /api/* { | reverse_proxy $APP | } | respond other`),
		"route under a wider handle":    inWiki(`route /admin/x/* { | protect | respond x | } | handle /admin/* { | reverse_proxy $APP | }`),
		"matcher under a handle":        inWiki(`route { | protect /admin/* | respond x | } | handle /admin/* { | reverse_proxy $APP | }`),
		"below the proxy":               inWiki(`route { | reverse_proxy $APP | protect | }`),
		"below the proxy for its path":  inWiki(`route { | reverse_proxy /admin/* $APP | protect /admin/* | respond x | }`),
		"below a proxy with error page": inWiki(`route { | reverse_proxy $APP { | @down status 502 | handle_response @down { | respond down | } | } | protect | respond x | }`),
		"below file_server":             inWiki(`route { | file_server | protect | }`),
		"route beside metrics":          inWiki(`route { | protect | } | handle { | metrics | }`),
		"route beside a named route":    lines(`&(app) { | reverse_proxy $APP | } | `) + inWiki(`route { | protect | } | invoke app`),
		"late in a named route":         lines(`&(app) { | route { | reverse_proxy $APP | protect | } | } | `) + inWiki(`gatehouse | invoke app`),
		"catch-all site":                lines(`:$PORT { | route { | protect | } | handle { | reverse_proxy $APP | } | }`),
	} {
		t.Run(name, func(t *testing.T) {
			wantError(t, s.in(t).reload(caddyfile("backend local", sites)), "move protect to the site level", "Caddyfile:")
			s.in(t).refuses("GET /admin/x")
		})
	}
	wantError(t, s.reload(caddyfile("backend local", protectedWiki, "order protect last")), "move protect to the site level")
}

func TestAProtectWithNoWayToItsLoginPagesIsRefused(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	for _, sites := range []string{
		lines(`&(app) { | protect | reverse_proxy $APP | } | `) + inWiki(`invoke app`),
		inWiki(`error 404 | handle_errors { | protect | reverse_proxy $APP | }`),
		lines(`:$PORT { | error 404 | handle_errors { | protect | reverse_proxy $APP | } | } | `),
		lines(`&(app) { | protect | reverse_proxy $APP | } | `) + inWiki(`error 404 | handle_errors { | invoke app | }`),
	} {
		for _, neighbour := range []string{"", lines(`http://other.localhost:$PORT { | gatehouse | }`)} {
			wantError(t, s.reload(caddyfile("backend local", sites+neighbour)), "add the directive gatehouse to the site", "Caddyfile:")
		}
	}
}

func TestAURLOnAPortThatNoSiteServesIsRefusedUnlessSomethingMapsIt(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	for _, c := range []struct {
		options, site, global string
		served                bool
	}{
		{options: "url http://login.localhost:$PORT2", site: "http://login.localhost:$PORT"},
		{options: "url http://login.localhost", site: "http://login.localhost:$PORT"},
		{options: "url https://login.localhost:$PORT", site: "http://login.localhost:$PORT"},
		{options: "url http://login.localhost:$PORT2", site: "http://*.localhost:$PORT"},
		{options: "url http://localhost:$PORT2", site: ":$PORT"},
		{options: "url https://login.example.com", site: "https://login.example.com:$PORT"},
		{options: "url https://login.example.com", site: "https://login.example.com:$PORT", global: "https_port $PORT", served: true},
		{options: "url https://login.example.com", site: "http://login.example.com:$PORT", served: true},
		{options: "url http://login.localhost:$PORT2 | origins http://login.localhost:$PORT2", site: "http://login.localhost:$PORT", served: true},
		{options: "url http://[::1]:$PORT", site: ":$PORT", served: true},
	} {
		t.Run(c.options+" at "+c.site, func(t *testing.T) {
			err := s.in(t).reload(caddyfile(lines("backend local | "+c.options), lines(c.site+" { | gatehouse | }"), c.global))
			if c.served {
				must(t, err)
			} else {
				wantError(t, err, "no site serves the url", s.fill(":$PORT; correct the url"), "add `origins http")
			}
		})
	}
}

func TestALoginSiteThatIsMissingOrCannotReturnNamesTheFix(t *testing.T) {
	t.Parallel()
	options := "backend local\nurl " + loginSite
	s := start(t, caddyfile(options, loginBlock+lines(`http://*.localhost:$PORT { | protect | reverse_proxy $APP | }`)))
	s.browser().Open(s.fill(wiki)).Expect(http.StatusInternalServerError, s.fill("origins "+wiki))
	wantError(t, s.reload(caddyfile(options, protectedWiki)), "no site serves the url", "the directive gatehouse")
	wantError(t, s.reload(caddyfile(options, "")), "no site serves the url")
}

func TestAHostThatASiteOnlyTurnsAwayIsNoDestination(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local\nurl "+loginSite, loginBlock+lines(
		`http://*.localhost:$PORT { | @gone host gone.localhost | abort @gone | @wiki host wiki.localhost | handle @wiki { | protect | reverse_proxy $APP | } | }`)))
	s.addUser("alice")
	browser := s.logIn(wiki, "alice")
	browser.StopAt = "gone.localhost"
	browser.Open(s.fill(loginSite+"/.gatehouse/login?next=http://gone.localhost:$PORT/")).Expect(http.StatusOK, "Your account")
}

func TestJSONConfigurationLogsInAndDenies(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local", protectedWiki))
	s.addUser("alice", "staff")
	s.addUser("mallory")
	const (
		protect = `{"handler": "protect", "allow": {"roles": ["staff"]}}`
		proxy   = `{"handler": "reverse_proxy", "upstreams": [{"dial": "$APP"}]}`
	)
	withRoutes := func(routes string) string {
		return `{"admin": {"listen": "$ADMIN"}, "apps": {
			"gatehouse": {"backends": [{"source": {"kind": "local"}}]},
			"http": {"servers": {"main": {"listen": ["127.0.0.1:$PORT"], "automatic_https": {"disable": true}, "routes": [` + routes + `]}}}}}`
	}
	for name, routes := range map[string]string{
		"one route":        `{"handle": [` + protect + `,` + proxy + `]}`,
		"a site":           `{"match": [{"host": ["wiki.localhost"]}], "terminal": true, "handle": [` + protect + `,` + proxy + `]}`,
		"route's matcher":  `{"match": [{"path": ["/admin/*"]}], "handle": [` + protect + `]}, {"handle": [` + proxy + `]}`,
		"terminal matcher": `{"match": [{"path": ["/admin/*"]}], "terminal": true, "handle": [` + protect + `,` + proxy + `]}, {"handle": [` + proxy + `]}`,
		"own matcher":      `{"handle": [{"handler": "protect", "match": [{"path": ["/admin/*"]}], "deny": {"users": ["Mallory"]}},` + proxy + `]}`,
	} {
		t.Run(name, func(t *testing.T) {
			must(t, s.in(t).reload(withRoutes(routes)))
			s.in(t).checkGuarded(wiki+"/admin/x", seenAs("alice"))
			s.in(t).refuses("GET /admin;v=1/x")
		})
	}
	wantError(t, s.reload(withRoutes(`{"handle": [`+proxy+`,`+protect+`]}`)), "move protect")
	wantError(t, s.reload(withRoutes(`{"handle": [`+proxy+`]}, {"match": [{"host": ["wiki.localhost"]}], "terminal": true, "handle": [`+protect+`,`+proxy+`]}`)), "move protect")
	wantError(t, s.reload(withRoutes(`{"handle": [{"handler": "protect", "allow": {}}]}`)), "allow names nobody")
	wantError(t, s.reload(withRoutes(`{"handle": [{"handler": "protect", "alow": {"users": ["alice"]}}]}`)), "unknown field")
}
