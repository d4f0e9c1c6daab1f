package httpclient

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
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

func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server
}

// get returns the status of the last response.
func get(t *testing.T, o Options, address string) (int, error) {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil)
	if err != nil {
		t.Fatal(err)
	}
	response, err := New(o).Do(request)
	if err != nil {
		return 0, err
	}
	return response.StatusCode, response.Body.Close()
}

func TestAPrivateAddressIsReachedOnlyIfAnOptionSaysSo(t *testing.T) {
	server := serve(t, func(http.ResponseWriter, *http.Request) {})
	if _, err := get(t, Options{}, server.URL); !errors.Is(err, ErrPrivate) {
		t.Errorf("the zero value gave %v", err)
	}
	own := netip.MustParseAddrPort(server.Listener.Addr().String()).Addr()
	for _, o := range []Options{{TrustedURLs: true}, {AllowedNetworks: []netip.Prefix{netip.PrefixFrom(own, own.BitLen())}}} {
		if _, err := get(t, o, server.URL); err != nil {
			t.Errorf("%+v: %v", o, err)
		}
	}
}

func TestRedirectsAreFollowedOnlyIfAnOptionSaysSo(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			http.Redirect(w, r, "/there", http.StatusFound)
		}
	})
	for limit, want := range []int{http.StatusFound, http.StatusOK} {
		if status, err := get(t, Options{TrustedURLs: true, MaxRedirects: limit}, server.URL); status != want {
			t.Errorf("with %d redirects: got %d, %v", limit, status, err)
		}
	}
}

func TestConnectionsAreNotKeptNorResponsesCompressedUnlessAsked(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if !r.Close || r.Header.Get("Accept-Encoding") != "" {
			w.WriteHeader(http.StatusAccepted)
		}
	})
	for _, c := range []struct {
		options Options
		want    int
	}{{Options{}, http.StatusOK}, {Options{IdleConnections: 1}, http.StatusAccepted}, {Options{Gzip: true}, http.StatusAccepted}} {
		c.options.TrustedURLs = true
		if status, err := get(t, c.options, server.URL); status != c.want {
			t.Errorf("%+v: got %d, %v", c.options, status, err)
		}
	}
}

func TestOnlyTrustedURLsGoThroughTheProxy(t *testing.T) {
	for name, value := range map[string]string{"HTTP_PROXY": "http://proxy.invalid", "NO_PROXY": ""} {
		t.Setenv(name, value)
		t.Setenv(strings.ToLower(name), value)
	}
	if NewTransport(Options{}).Proxy != nil {
		t.Error("the zero value has a proxy")
	}
	proxyFor := NewTransport(Options{TrustedURLs: true, LocalhostSubdomains: true}).Proxy
	for host, want := range map[string]bool{"id.example.com": true, "localhost.example.com": true, "id.localhost": false, "ID.Localhost.": false} {
		if proxy, err := proxyFor(&http.Request{URL: &url.URL{Scheme: "http", Host: host}}); err != nil || (proxy != nil) != want {
			t.Errorf("%s: got the proxy %v, %v", host, proxy, err)
		}
	}
}
