package e2e

import (
	"net/http"
	"strings"
	"testing"
)

func TestASitesOwnDirectivesApplyToOurPagesWhereTheySafelyCan(t *testing.T) {
	t.Parallel()
	const (
		header   = `header Site-Policy set | @outside client_ip 192.0.2.0/24 | `
		template = `{{env "HOME"}}`
	)
	s := start(t, caddyfile("backend local", protectedWiki))
	for name, c := range map[string]struct {
		directives string
		headed     bool
		refuses    bool
	}{
		"header":                                   {header + `protect | reverse_proxy $APP`, true, false},
		"respond in a route":                       {header + `route { | respond @outside 403 | protect | reverse_proxy $APP | }`, true, true},
		"abort in a route":                         {header + `route { | abort @outside | protect | reverse_proxy $APP | }`, true, true},
		"error in a route":                         {header + `route { | error @outside 403 | protect | reverse_proxy $APP | }`, true, true},
		"respond after protect":                    {header + `respond @outside 403 | protect | reverse_proxy $APP`, true, false},
		"abort before the directive gatehouse":     {header + `abort @outside | gatehouse`, true, true},
		"protect for some paths":                   {header + `handle /admin/* { | protect | } | reverse_proxy $APP`, false, false},
		"an answer before protect":                 {header + `route { | respond /.* taken | protect | reverse_proxy $APP | }`, false, false},
		"templates after protect":                  {header + `templates | protect | reverse_proxy $APP`, true, false},
		"templates before protect":                 {header + `route { | templates | protect | reverse_proxy $APP | }`, false, false},
		"templates before the directive gatehouse": {header + `templates | gatehouse`, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := s.in(t)
			options := "backend local"
			if strings.HasSuffix(c.directives, "gatehouse") {
				options += "\nurl " + wiki
			}
			must(t, s.reload(caddyfile(options, inWiki(c.directives), lines("servers { | trusted_proxies static 127.0.0.1 | }"))))
			address := s.fill(wiki + "/.gatehouse/login")
			page := s.browser().Post(address, "username", "{{.Host}} "+template, "password", "").Expect(http.StatusUnauthorized, "{{.Host}} "+template)
			if headed := page.Header.Get("Site-Policy") != ""; headed != c.headed {
				t.Errorf("the site's header is there: %t, want %t", headed, c.headed)
			}

			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil)
			must(t, err)
			request.Header.Set("X-Forwarded-For", "192.0.2.7")
			response, err := s.transport().RoundTrip(request)
			if err == nil {
				defer response.Body.Close()
			}
			if refuses := err != nil || response.StatusCode == http.StatusForbidden; refuses != c.refuses {
				t.Errorf("the address is refused: %t, want %t", refuses, c.refuses)
			}
		})
	}
}
