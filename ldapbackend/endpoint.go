package ldapbackend

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

// endpoint is where a server listens and how it is spoken to.
type endpoint struct {
	scheme, host, port string
	tls                *tls.Config // nil for plain text
	startTLS           bool
}

func (e endpoint) hostPort() string { return net.JoinHostPort(e.host, e.port) }
func (e endpoint) String() string   { return e.scheme + "://" + e.hostPort() }

var (
	defaultPorts = map[string]string{"ldap": "389", "ldaps": "636"}
	catalogPorts = map[string]string{"ldap": "3268", "ldaps": "3269"}
)

func (e endpoint) isCatalog() bool { return e.port == catalogPorts[e.scheme] }

func (c *Config) endpoints(urls []string, tlsConfig *tls.Config) ([]endpoint, error) {
	if len(urls) == 0 {
		return nil, errors.New("no server is named; give a URL such as ldaps://dc1.example.com")
	}
	endpoints := make([]endpoint, len(urls))
	for i, raw := range urls {
		e, err := parseURL(raw)
		if err != nil {
			return nil, err
		}
		e.startTLS = e.scheme == "ldap" && c.StartTLS
		switch {
		case e.scheme == "ldaps" || e.startTLS:
			e.tls = tlsConfig.Clone()
			e.tls.ServerName = cmp.Or(e.tls.ServerName, e.host)
		case !c.InsecurePlaintext && !loopback.Is(strings.ToLower(e.host)):
			return nil, fmt.Errorf("%s would send passwords unencrypted; use ldaps:// or add start_tls", raw)
		}
		endpoints[i] = e
	}
	return endpoints, nil
}

func parseURL(raw string) (endpoint, error) {
	if strings.Contains(raw, "@") {
		// The URL is not repeated, since it may hold a password.
		return endpoint{}, errors.New("a server's URL must hold no name or password; use bind_dn and bind_password")
	}
	u, err := url.Parse(raw)
	if err != nil || defaultPorts[u.Scheme] == "" || u.Hostname() == "" || strings.Contains(u.Host, ",") {
		return endpoint{}, fmt.Errorf("%q is not a server's URL; write one such as ldaps://dc1.example.com, "+
			"and separate several with spaces", raw)
	}
	if u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "" {
		return endpoint{}, fmt.Errorf("%s must end after the host and port; the rest belongs in base_dn and user_filter", raw)
	}
	e := endpoint{scheme: u.Scheme, host: u.Hostname(), port: cmp.Or(u.Port(), defaultPorts[u.Scheme])}
	if port, err := strconv.ParseUint(e.port, 10, 16); err != nil || port == 0 {
		return endpoint{}, fmt.Errorf("%s has no valid port; the usual one is %s", raw, defaultPorts[e.scheme])
	}
	for scheme := range defaultPorts {
		if scheme != e.scheme && (e.port == defaultPorts[scheme] || e.port == catalogPorts[scheme]) {
			return endpoint{}, fmt.Errorf("%s: port %s is for %s://; change the scheme or the port", raw, e.port, scheme)
		}
	}
	return e, nil
}
