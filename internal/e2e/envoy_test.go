package e2e

import (
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"regexp"
	"slices"
	"strings"
)

// envoy imitates Envoy's filter ext_authz with an HTTP service. It was written from
// RawHttpClientImpl in Envoy's ext_authz_http_impl.cc, and takes its settings from the manual.
type envoy struct {
	host, gatehouse, application string
	transport                    http.RoundTripper

	pathPrefix                      string
	allowedHeaders, upstreamHeaders func(name string) bool
}

// imitateEnvoy listens at a host and port until the test ends.
func (s *server) imitateEnvoy(host string) {
	s.t.Helper()
	filter := s.fromTheManual("- name: envoy.filters.http.ext_authz", host)
	request, response, _ := strings.Cut(filter, "authorization_response:")
	front := httptest.NewUnstartedServer(envoy{
		host, s.fill("127.0.0.1:$PORT"), s.app.address, s.transport(),
		regexp.MustCompile(`path_prefix: (\S+)`).FindStringSubmatch(filter)[1], envoyPatterns(request), envoyPatterns(response),
	})
	must(s.t, front.Listener.Close())
	_, port, _ := strings.Cut(host, ":")
	var err error
	front.Listener, err = net.Listen("tcp", "127.0.0.1:"+port)
	must(s.t, err)
	front.Start()
	s.t.Cleanup(front.Close)
}

func envoyPatterns(yaml string) func(name string) bool {
	patterns := regexp.MustCompile(`\{(exact|prefix): ([^}]+)\}`).FindAllStringSubmatch(yaml, -1)
	return func(name string) bool {
		name = strings.ToLower(name)
		return slices.ContainsFunc(patterns, func(p []string) bool { return name == p[2] || p[1] == "prefix" && strings.HasPrefix(name, p[2]) })
	}
}

func (e envoy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// The connection manager comes first, with the settings that the manual asks for.
	client, _, _ := net.SplitHostPort(r.RemoteAddr)
	r.Header.Set("X-Forwarded-For", strings.Join(append(r.Header["X-Forwarded-For"], client), ","))
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return strings.Contains(name, "_") })
	r.Header.Del("Connection")

	upstream := e.application
	if strings.HasPrefix(r.RequestURI, "/.gatehouse/") {
		upstream = e.gatehouse
		r.Header.Set("X-Forwarded-Host", e.host)
	} else if allowed := e.check(w, r); !allowed {
		return
	}
	proxy := httputil.ReverseProxy{Transport: e.transport, Rewrite: func(p *httputil.ProxyRequest) {
		p.Out.URL.Scheme, p.Out.URL.Host, p.Out.URL.RawQuery, p.Out.Header = "http", upstream, r.URL.RawQuery, r.Header
	}}
	proxy.ServeHTTP(w, r)
}

// check edits a request that may go on, and answers one that may not.
func (e envoy) check(w http.ResponseWriter, r *http.Request) (allowed bool) {
	question, err := http.NewRequestWithContext(r.Context(), r.Method, "http://"+e.gatehouse+e.pathPrefix+r.RequestURI, nil)
	var answer *http.Response
	if err == nil {
		question.Host, question.Header = r.Host, r.Header.Clone()
		maps.DeleteFunc(question.Header, func(name string, _ []string) bool { return name != "Authorization" && !e.allowedHeaders(name) })
		answer, err = e.transport.RoundTrip(question)
	}
	if err != nil {
		w.WriteHeader(http.StatusForbidden)
		return false
	}
	defer answer.Body.Close()
	switch {
	case answer.StatusCode >= http.StatusInternalServerError:
		w.WriteHeader(http.StatusForbidden)
		return false
	case answer.StatusCode != http.StatusOK:
		maps.Copy(w.Header(), answer.Header)
		w.WriteHeader(answer.StatusCode)
		_, _ = io.Copy(w, answer.Body) // the test misses the text if this fails
		return false
	}
	for name, values := range answer.Header {
		if e.upstreamHeaders(name) {
			r.Header[name] = values
		}
	}
	for name := range strings.SplitSeq(answer.Header.Get("X-Envoy-Auth-Headers-To-Remove"), ",") {
		r.Header.Del(strings.TrimSpace(name))
	}
	return true
}
