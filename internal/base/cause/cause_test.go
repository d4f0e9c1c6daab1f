package cause

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

var gosWords = regexp.MustCompile(`dial tcp|x509|tls:|context |EOF|net/http|json:|Go |no such file`)

func wantPlain(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) || gosWords.MatchString(err.Error()) {
		t.Errorf("got %v, want %q and none of Go's words", err, phrase)
	}
}

func TestRealFailuresAreExplained(t *testing.T) {
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(conn, r.URL.RawQuery)
			conn.Close()
		}
	})
	plain, secure := httptest.NewServer(handler), httptest.NewUnstartedServer(handler)
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	defer plain.Close()
	defer secure.Close()
	get := func(ctx context.Context, address string, change func(*tls.Config)) error {
		transport := secure.Client().Transport.(*http.Transport).Clone()
		change(transport.TLSClientConfig)
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
		response, err := transport.RoundTrip(request)
		if err == nil {
			response.Body.Close()
		}
		return err
	}
	ctx, asIs := t.Context(), func(*tls.Config) {}
	late, cancel := context.WithDeadline(ctx, time.Unix(1, 0))
	defer cancel()
	_, missing := os.ReadFile(filepath.Join(t.TempDir(), "gone"))
	for phrase, err := range map[string]error{
		"closed the connection":      get(ctx, plain.URL, asIs),
		"is not HTTP":                get(ctx, plain.URL+"?220-mail", asIs),
		"does not speak TLS":         get(ctx, "https"+plain.URL[4:], asIs),
		"is not trusted":             get(ctx, secure.URL, func(c *tls.Config) { c.RootCAs = x509.NewCertPool() }),
		"is not for other.test":      get(ctx, secure.URL, func(c *tls.Config) { c.ServerName = "other.test" }),
		"has expired or is not yet":  get(ctx, secure.URL, func(c *tls.Config) { c.Time = func() time.Time { return time.Unix(-1e6, 0) } }),
		"no answer came in time":     get(late, plain.URL, asIs),
		"the connection was refused": &net.OpError{Op: "dial", Net: "tcp", Err: os.NewSyscallError("connect", syscall.ECONNREFUSED)},
		"hr.test is unknown to DNS":  &net.OpError{Op: "dial", Net: "tcp", Err: &net.DNSError{Name: "hr.test", IsNotFound: true}},
		"the proxy in HTTPS_PROXY":   &net.OpError{Op: "proxyconnect", Net: "tcp", Err: io.EOF},
		"gone does not exist":        missing,
	} {
		if wantPlain(t, Explain(err), phrase); !errors.Is(Explain(err), err) {
			t.Errorf("%v is lost", err)
		}
	}
	if other := errors.New("other"); Explain(other).Error() != "other" || Explain(nil) != nil {
		t.Error("an error that needs no new words got some")
	}
}

func TestJSONsFailuresAreExplained(t *testing.T) {
	for text, phrase := range map[string]string{
		``: "is empty", `{"name"`: "stops before its end", `{name}`: "from byte 2", `[]`: "it has a list where an object belongs",
		`{"name": 7}`: "the field name has a number where a string belongs", `{"login": ""}`: `the unknown field "login"`,
	} {
		decoder := json.NewDecoder(strings.NewReader(text))
		decoder.DisallowUnknownFields()
		wantPlain(t, ExplainJSON(decoder.Decode(&struct {
			Name string `json:"name"`
		}{})), phrase)
	}
}
