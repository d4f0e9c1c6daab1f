package fetch

import (
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
)

func listen(t *testing.T, address string, handler http.HandlerFunc) string {
	listener, err := net.Listen("tcp", address+":0")
	if err != nil {
		t.Skipf("this system has no %s: %v", address, err)
	}
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler}}
	server.Start()
	t.Cleanup(server.Close)
	return server.URL
}

func TestNeitherANameNorARedirectLeadsAPublicClientInward(t *testing.T) {
	var hits atomic.Int32
	inner := listen(t, "127.0.0.1", func(http.ResponseWriter, *http.Request) { hits.Add(1) })
	outer := listen(t, "127.0.0.2", func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, inner, http.StatusFound) })
	public := NewPublic(nil, []netip.Prefix{netip.MustParsePrefix("127.0.0.2/32")})
	for _, address := range []string{inner, strings.Replace(inner, "127.0.0.1", "localhost", 1), outer} {
		if _, err := public.Get(t.Context(), address); !errors.Is(err, httpclient.ErrPrivate) {
			t.Errorf("%s: got %v", address, err)
		}
	}
	if err := New(nil).Post(t.Context(), outer, nil); err == nil || hits.Load() != 0 {
		t.Fatalf("there were %d requests, and a redirected POST gave %v", hits.Load(), err)
	}
	if _, err := New(nil).Get(t.Context(), outer); err != nil || hits.Load() != 1 {
		t.Errorf("the operator's own URL: %v", err)
	}
}

func TestLimitsAndAuthorities(t *testing.T) {
	plain := listen(t, "127.0.0.1", func(http.ResponseWriter, *http.Request) {})
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/large":
			_, _ = w.Write(make([]byte, maxBytes+1))
		case "/loop":
			http.Redirect(w, r, "/loop", http.StatusFound)
		case "/down":
			http.Redirect(w, r, plain, http.StatusFound)
		case "/slow":
			// Not the request's context: that ends when the client begins to close its TLS
			// connection, and an answer sent then can still be read.
			<-t.Context().Done()
		}
	}))
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	t.Cleanup(server.Close)
	if _, err := New(x509.NewCertPool()).Get(t.Context(), server.URL+"?secret"); err == nil || strings.Contains(err.Error(), "secret") {
		t.Errorf("an unknown authority gave %v", err)
	}
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	for path, want := range map[string]string{"/": "<nil>", "/large": "more than 262144 bytes", "/loop": "more than 3 redirects", "/down": "leaves https", "/slow": "Timeout"} {
		client := New(roots)
		if path == "/slow" {
			client.http.Timeout /= 100
		}
		if _, err := client.Get(t.Context(), server.URL+path); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", path, err, want)
		}
	}
}

func TestAnonymousRequestsCannotUseUpTheRoomForOtherRequests(t *testing.T) {
	client, address := New(nil), listen(t, "127.0.0.1", func(http.ResponseWriter, *http.Request) {})
	for range maxAtOnce {
		client.anonymousSlots <- struct{}{}
	}
	if _, err := client.GetAnonymous(t.Context(), address); !strings.Contains(fmt.Sprint(err), "under way") {
		t.Errorf("one more gave %v", err)
	}
	if _, err := client.Get(t.Context(), address); err != nil {
		t.Error(err)
	}
}
