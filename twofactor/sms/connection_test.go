package sms

import (
	"bytes"
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

const testPassword = "hunter2"

var testMessage = Message{
	To: "+12025550143", Provider: "Example Mobile", Life: 5 * time.Minute,
	Text: "Your code is 482916.\n\n@login.example.com #482916",
}

// wantFailure also checks that the error gives nothing away.
func wantFailure(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
		return
	}
	for _, secret := range []string{"482916", "2025550143", "Your", testPassword} {
		if strings.Contains(err.Error(), secret) {
			t.Errorf("the error holds %q: %v", secret, err)
		}
	}
}

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// serveRaw answers each connection with the same bytes, and holds it open.
func serveRaw(t *testing.T, reply string) (address string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			fmt.Fprint(conn, reply)
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

// urlSender has every secret in its URL.
func urlSender(t *testing.T, base string, connection Connection) Sender {
	t.Helper()
	sender, err := NewHTTP(HTTPConfig{URL: base + "/?password=" + testPassword + "&to={sms.to}&text={sms.text}", Connection: connection})
	if err != nil {
		t.Fatal(err)
	}
	return sender
}

func TestFailedExchangesGiveNothingAway(t *testing.T) {
	var followed atomic.Bool
	elsewhere := serve(t, func(http.ResponseWriter, *http.Request) { followed.Store(true) })
	for want, handler := range map[string]http.HandlerFunc{
		"HTTP 500": func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, r.RequestURI, http.StatusInternalServerError)
		},
		"redirect": func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, elsewhere+r.RequestURI, http.StatusTemporaryRedirect)
		},
		"longer than": func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, strings.Repeat("x", maxReplyBytes+1)) },
		"hung up":     func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"cannot be read": func(w http.ResponseWriter, r *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			fmt.Fprintf(conn, "%s\r\n\r\n", r.RequestURI)
			conn.Close()
		},
	} {
		wantFailure(t, urlSender(t, serve(t, handler), Connection{}).Send(t.Context(), testMessage), want)
	}
	if followed.Load() {
		t.Error("the redirect was followed")
	}

	silent := urlSender(t, "http://"+serveRaw(t, ""), Connection{Timeout: 50 * time.Millisecond})
	wantFailure(t, silent.Send(t.Context(), testMessage), "may have gone")
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	wantFailure(t, silent.Send(cancelled, testMessage), "canceled")

	stopped := httptest.NewServer(nil)
	stopped.Close()
	wantFailure(t, urlSender(t, stopped.URL, Connection{}).Send(t.Context(), testMessage), "cannot reach")
}

func TestAPrivateAuthorityMustBeNamed(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	wantFailure(t, urlSender(t, server.URL, Connection{}).Send(t.Context(), testMessage), "ca_file")
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	if err := urlSender(t, server.URL, Connection{RootCAs: roots}).Send(t.Context(), testMessage); err != nil {
		t.Error(err)
	}
}

func TestTheProxyComesFromTheEnvironment(t *testing.T) {
	asked := make(chan string, 1)
	proxy := serve(t, func(w http.ResponseWriter, r *http.Request) {
		asked <- r.Method + " " + r.RequestURI
		w.WriteHeader(http.StatusForbidden)
	})
	for name, value := range map[string]string{"HTTPS_PROXY": proxy, "NO_PROXY": ""} {
		t.Setenv(name, value)
		t.Setenv(strings.ToLower(name), value)
	}
	sender := urlSender(t, "https://gateway.invalid", Connection{})
	// Whatever goes wrong, this test dials nothing but its own proxy.
	sender.(*httpSender).client.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		if "http://"+address != proxy {
			return nil, net.ErrClosed
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	wantFailure(t, sender.Send(t.Context(), testMessage), "proxy")
	if len(asked) == 0 || <-asked != "CONNECT gateway.invalid:443" {
		t.Error("the proxy was not asked for a tunnel to the gateway")
	}
}

func TestMalformedMessagesAreNotSent(t *testing.T) {
	sender := urlSender(t, serve(t, func(http.ResponseWriter, *http.Request) { t.Error("it was sent") }), Connection{})
	wantFailure(t, sender.Send(t.Context(), Message{To: "+12025550143 +12025550144", Text: "x"}), "E.164")
	for _, text := range []string{"", "\xff", strings.Repeat("x", maxTextLength+1)} {
		wantFailure(t, sender.Send(t.Context(), Message{To: testMessage.To, Text: text}), "characters")
	}
}

func TestTheLogSenderWarnsAtStartAndAtEachUse(t *testing.T) {
	var output bytes.Buffer
	sender := NewLog(slog.New(slog.NewTextHandler(&output, nil)))
	for want := 1; want <= 3; want++ {
		if strings.Count(output.String(), `level=WARN msg="INSECURE`) != want || strings.Count(output.String(), "#482916") != want-1 {
			t.Fatalf("after %d messages:\n%s", want-1, &output)
		}
		if err := sender.Send(t.Context(), testMessage); err != nil {
			t.Fatal(err)
		}
	}
}
