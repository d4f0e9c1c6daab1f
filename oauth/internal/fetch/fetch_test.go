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
)

func TestOnlyPublicAndAllowedAddressesArePermitted(t *testing.T) {
	allowed := []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16")}
	for want, addresses := range map[bool]string{
		true: "1.1.1.1 100.128.0.1 172.32.0.1 2606:4700::1 ::ffff:1.1.1.1 10.1.2.3 ::ffff:10.1.2.3",
		false: "127.0.0.1 127.9.9.9 ::1 0.0.0.0 0.1.2.3 :: 10.2.0.1 172.16.0.1 192.168.0.1 169.254.0.1 100.64.0.1 198.18.0.1 224.0.0.1 255.255.255.255 " +
			"fe80::1%eth0 fc00::1 fec0::1 ff02::1 ::ffff:127.0.0.1 ::127.0.0.1 64:ff9b::7f00:1 2002:7f00:1:: 2001::1",
	} {
		for address := range strings.FieldsSeq(addresses) {
			if permitted(netip.MustParseAddr(address), allowed) != want {
				t.Errorf("%s: want %v", address, want)
			}
		}
	}
}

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

func TestNeitherANameNorARedirectLeadsAGuardedClientInward(t *testing.T) {
	var hits atomic.Int32
	inner := listen(t, "127.0.0.1", func(http.ResponseWriter, *http.Request) { hits.Add(1) })
	outer := listen(t, "127.0.0.2", func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, inner, http.StatusFound) })
	guarded := NewGuarded(nil, []netip.Prefix{netip.MustParsePrefix("127.0.0.2/32")})
	for _, address := range []string{inner, strings.Replace(inner, "127.0.0.1", "localhost", 1), outer} {
		if _, err := guarded.Get(t.Context(), address); !errors.Is(err, ErrPrivate) {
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
			<-r.Context().Done()
		}
	}))
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	defer server.Close()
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

func TestVisitorsCannotUseUpTheRoomForOtherRequests(t *testing.T) {
	client, address := New(nil), listen(t, "127.0.0.1", func(http.ResponseWriter, *http.Request) {})
	for range maxAtOnce {
		client.visitorSlots <- struct{}{}
	}
	if _, err := client.GetForVisitor(t.Context(), address); !strings.Contains(fmt.Sprint(err), "under way") {
		t.Errorf("one more gave %v", err)
	}
	if _, err := client.Get(t.Context(), address); err != nil {
		t.Error(err)
	}
}
