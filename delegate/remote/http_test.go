package remote

import (
	"crypto/tls"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestHTTPContract(t *testing.T) {
	delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
		served := newTable(users...)
		handler := handlerFor(served)
		var stalled atomic.Bool
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !stalled.Load() {
				handler.ServeHTTP(w, r)
			} else if _, err := io.Copy(io.Discard, r.Body); err == nil {
				<-r.Context().Done()
			}
		}))
		t.Cleanup(server.Close)
		b, err := NewHTTP(HTTP{URL: server.URL}, Config{Key: testKey})
		if err != nil {
			t.Fatal(err)
		}
		return delegatetest.Fixture{
			Backend: b, LooksUp: true, ChangesPasswords: true, SuppliesRoles: true,
			Remove: func(_ *testing.T, name string) { served.users.Delete(name) },
			Stall:  func(t *testing.T) { stalled.Store(true); t.Cleanup(func() { stalled.Store(false) }) },
			Break:  func(*testing.T) { server.Close() },
		}
	})
}

func TestPasswordsTravelInTheClearOnlyWhereAllowed(t *testing.T) {
	for url, ok := range map[string]bool{
		"https://users.example.com/a?b": true, "http://localhost:1": true, "http://127.0.0.1": true, "http://[::1]:1": true,
		"http://users.example.com": false, "HTTP://users.example.com": false, "http://localhost.example.com": false,
		"http://127.0.0.1@example.com": false, "https://a:b@example.com": false, "users.example.com": false, "https://": false, "": false,
	} {
		if err := (HTTP{URL: url}).Check(); (err == nil) != ok {
			t.Errorf("%q: %v", url, err)
		}
	}
	if err := (HTTP{URL: "http://users.example.com", InsecurePlaintext: true}).Check(); err != nil {
		t.Error(err)
	}
	if _, err := NewHTTP(HTTP{URL: "https://users.example.com", CA: []byte{}}, Config{Key: testKey}); err == nil {
		t.Error("an empty CA file passed")
	}
}

func TestARedirectIsNotFollowed(t *testing.T) {
	target := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the password went on") }))
	defer target.Close()
	_, err := connect(t, http.RedirectHandler(target.URL, http.StatusTemporaryRedirect)).Authenticate(t.Context(), alice)
	wantError(t, err, ErrBadProof, "redirects are not followed")
}

func TestBothSidesShowCertificatesOfAPrivateAuthority(t *testing.T) {
	authority := testenv.NewAuthority(t)
	certificate, key := authority.Issue(t, "127.0.0.1")
	pair, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewUnstartedServer(handlerFor(new(fixed)))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{pair}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: authority.ClientConfig().RootCAs}
	server.StartTLS()
	defer server.Close()

	for _, c := range []struct {
		ca, certificate, key []byte
		complaint            string
	}{
		{authority.PEM(), certificate, key, ""},
		{authority.Certificate.Raw, certificate, key, ""},
		{nil, certificate, key, "ca_file"},
		{testenv.NewAuthority(t).PEM(), certificate, key, "ca_file"},
		{authority.PEM(), nil, nil, "check the client certificate"},
	} {
		b, err := NewHTTP(HTTP{URL: server.URL, CA: c.ca, ClientCertificate: c.certificate, ClientKey: c.key}, Config{Key: testKey})
		if err != nil {
			t.Fatal(err)
		}
		if _, err = b.Authenticate(t.Context(), alice); c.complaint != "" {
			wantError(t, err, ErrFailed, c.complaint)
		} else if err != nil {
			t.Error(err)
		}
	}
}
