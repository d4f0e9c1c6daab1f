package sandbox

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"unicode"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

// web is a script's way to the servers that it may reach.
type web struct {
	allowed map[string]bool // by origin

	// A transport, unlike a client, follows no redirect, which could carry a
	// password or a key to another server.
	transport *http.Transport
}

func newWeb(options Options) (*web, error) {
	w := &web{allowed: map[string]bool{}, transport: httpclient.NewTransport(httpclient.Options{
		TrustedURLs: true, RootCAs: options.RootCAs, Timeout: options.Timeout, MaxConnections: 64, IdleConnections: 8, Gzip: true,
	})}
	for _, host := range options.AllowHosts {
		address, err := parseHost(host)
		if err != nil {
			return nil, fmt.Errorf("allow_hosts: %w", err)
		}
		if address.Scheme == "http" && !loopback.Is(strings.ToLower(address.Hostname())) && !options.InsecureAllowHTTP {
			return nil, fmt.Errorf("allow_hosts: requests to %s would be unencrypted; use https://, or add insecure_allow_http", host)
		}
		w.allowed[originOf(address)] = true
	}
	return w, nil
}

// CheckHost says what is wrong with an entry of [Options.AllowHosts]. One is a
// host, with a port unless that is 443, or an https:// or http:// URL with no path.
func CheckHost(host string) error {
	_, err := parseHost(host)
	return err
}

func parseHost(host string) (*url.URL, error) {
	if strings.ContainsAny(host, "@?") {
		return nil, errors.New("a host takes no user name, password or query")
	}
	text := host
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	address, err := url.Parse(text)
	if err == nil && address.Port() != "" {
		_, err = strconv.ParseUint(address.Port(), 10, 16)
	}
	if err != nil || address.Hostname() == "" || (address.Scheme != "https" && address.Scheme != "http") ||
		len(address.Path) > 1 || strings.ContainsAny(host, "*,#") {
		return nil, fmt.Errorf("%q is not a host such as api.example.com, api.example.com:8443 or http://localhost:8080; "+
			"it takes no path, wildcard or comma", host)
	}
	return address, nil
}

func originOf(address *url.URL) string {
	port := "443"
	if address.Scheme == "http" {
		port = "80"
	}
	// Only ASCII: İ lowers to i, and yet the name that is dialled is another.
	host := strings.Map(func(r rune) rune {
		if r > unicode.MaxASCII {
			return r
		}
		return unicode.ToLower(r)
	}, address.Hostname())
	return address.Scheme + "://" + net.JoinHostPort(host, cmp.Or(address.Port(), port))
}
