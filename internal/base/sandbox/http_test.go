package sandbox

import (
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
)

func TestHTTP(t *testing.T) {
	var strayed atomic.Int32
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strayed.Add(1) }))
	defer other.Close()
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/away":
			http.Redirect(w, r, other.URL, http.StatusTemporaryRedirect)
		case "/huge":
			_, _ = w.Write(make([]byte, maxValueBytes+1))
		case "/slow":
			<-t.Context().Done() // a client that is closing its TLS connection could still read an answer
		case "/json":
			fmt.Fprint(w, "\ufeff"+`{"roles": ["a"]}`)
		default:
			body, _ := io.ReadAll(r.Body)
			fmt.Fprint(w, strings.Join([]string{r.Method, r.URL.RawQuery, r.Header.Get("Content-Type"), r.Header.Get("X-Key"), string(body)}, "|"))
		}
	}))
	t.Cleanup(server.Close)
	options := Options{AllowHosts: []string{server.Listener.Addr().String()}, RootCAs: x509.NewCertPool(), Logger: slog.New(slog.DiscardHandler)}

	_, err := evaluate(t.Context(), t, options, `http.get(input)`, server.URL)
	wantError(t, err, "certificate")
	options.RootCAs = x509.NewCertPool()
	options.RootCAs.AddCert(server.Certificate())

	for expression, want := range map[string]string{
		`http.get(input + "?a=1", query = {"b": "x&y"}, headers = {"x-key": "k"}).body`: "GET|a=1&b=x%26y||k|",
		`http.post(input, json = {"a": 1}).body`:                                        `POST||application/json||{"a":1}`,
		`http.put(input, form = {"a": "b c"}).body`:                                     "PUT||application/x-www-form-urlencoded||a=b+c",
		`http.patch(input, body = "b").body + http.delete(input).body`:                  "PATCH||||bDELETE||||",
		`http.get(input + "/json").json()["roles"]`:                                     `["a"]`,
		`http.post(input + "/away")`:                                                    "response(status = 307)",
		`http.get(input + "/away").headers.get("LOCATION")`:                             other.URL,
		`"Location" in http.get(input + "/away").headers`:                               "True",
		`http.get(input + "/slow", timeout = "20ms", required = False)`:                 "None",
	} {
		if got, err := evaluate(t.Context(), t, options, "return "+expression, server.URL); got != want {
			t.Errorf("%s = %s, %v; want %s", expression, got, err, want)
		}
	}
	for body, want := range map[string]string{
		`http.get("` + other.URL + `/MARK", required = False)`:        "may not reach " + other.URL + "; add it to allow_hosts",
		`http.get(input.replace("https", "http"))`:                    "may not reach",
		`http.get(input + "@` + other.Listener.Addr().String() + `")`: "no password in it",
		`http.get(input + "/users/" + url.escape("..") + "/MARK")`:    ".. segment",
		`http.get(input + "/huge?MARK")`:                              "the reply is longer than",
		`http.get(input + "/slow?MARK", timeout = "20ms")`:            "no answer came in time",
		`http.get(input + "/\nMARK")`:                                 "want a URL",
		`http.get(input, headers = {"a": "MARK\r\nb: c"})`:            "has a line break",
		`http.post(input, json = 1, body = "")`:                       "only one of",
		`for i in range(21): http.get(input)`:                         "more than 20 requests",
	} {
		_, err := evaluate(t.Context(), t, options, body, server.URL)
		if wantError(t, err, want); err != nil && strings.Contains(err.Error(), "MARK") {
			t.Errorf("the error repeats the request: %v", err)
		}
	}
	if strayed.Load() != 0 {
		t.Error("a server that is not allowed was reached")
	}
}

func TestAllowedHostsAreChecked(t *testing.T) {
	for host, want := range map[string]string{
		"*.example.com":               "is not a host",
		"example.com/api":             "is not a host",
		"example.com:99999":           "is not a host",
		"ftp://example.com":           "is not a host",
		"https://me:MARK@example.com": "takes no user name",
		"http://example.com":          "add insecure_allow_http",
	} {
		_, err := newWeb(Options{AllowHosts: []string{host}})
		wantError(t, err, want)
	}
	w, err := newWeb(Options{AllowHosts: []string{"API.example.com", "http://example.com/", "[::1]:8443"}, InsecureAllowHTTP: true})
	if err != nil || !w.allowed["https://api.example.com:443"] || !w.allowed["http://example.com:80"] || !w.allowed["https://[::1]:8443"] {
		t.Errorf("got %v, %v", w, err)
	}
}

func TestAReplyIsReadInItsCharsetOrNotAtAll(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json"+r.Header.Get("X-Declare"))
		fmt.Fprint(w, "\"m\xfcller\"")
	}))
	t.Cleanup(server.Close)
	options := Options{AllowHosts: []string{server.URL}, Logger: slog.New(slog.DiscardHandler)}
	const declared = `http.get(input, headers = {"X-Declare": "; charset=windows-1252"})`
	for _, expression := range []string{declared + `.json()`, `json.decode(` + declared + `.body)`} {
		if got, err := evaluate(t.Context(), t, options, "return "+expression, server.URL); err != nil || got != "müller" {
			t.Errorf("%s: got %q, %v", expression, got, err)
		}
	}
	for expression, want := range map[string]string{
		`http.get(input).json()`:                     "not UTF-8",
		`json.decode(http.get(input).body)`:          "not UTF-8",
		`json.encode({"a": [http.get(input).body]})`: "not UTF-8",
		`json.decode(r'"m\udcfcller"')`:              "surrogate",
	} {
		_, err := evaluate(t.Context(), t, options, "return "+expression, server.URL)
		wantError(t, err, want)
	}
}
