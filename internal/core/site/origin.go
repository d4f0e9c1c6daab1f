// Package site knows the addresses at which visitors reach us: which origin a
// request belongs to, which cookies are ours, and where a login may lead. Start at
// [Sites.Resolve] and [Request].
package site

import (
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/idna"
)

// Origin is a scheme, host and port in one spelling: lower case, with no final
// dot and no default port.
type Origin string

// hostNames maps names as browsers do, and allows the underscores that
// intranets have.
var hostNames = idna.New(idna.MapForLookup(), idna.StrictDomainName(false))

// ParseOrigin reads an origin that an operator wrote.
func ParseOrigin(text string) (Origin, error) {
	u, err := url.Parse(text)
	if err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Host == "" {
		return "", fmt.Errorf("%q is not a web address; write one such as https://login.example.com", text)
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		return "", fmt.Errorf("%q has more than a scheme, host and port; write %s://%s", u.Redacted(), u.Scheme, u.Host)
	}
	return NewOrigin(u.Scheme, u.Host)
}

// NewOrigin returns the origin of a scheme and a Host header.
func NewOrigin(scheme, hostPort string) (Origin, error) {
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(hostPort, "["), "]"), ""
	}
	if address, err := netip.ParseAddr(host); err == nil && address.Is6() && address.Zone() == "" {
		host = "[" + address.String() + "]"
	} else {
		host, err = hostNames.ToASCII(strings.TrimSuffix(host, "."))
		if err != nil || host == "" || len(host) > 253 || strings.ContainsFunc(host, notInHostName) {
			return "", fmt.Errorf("%q is not a host name", hostPort)
		}
	}
	if port != "" {
		number, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return "", fmt.Errorf("%q has no valid port", hostPort)
		}
		if isDefault := scheme == "https" && number == 443 || scheme == "http" && number == 80; !isDefault {
			host += ":" + strconv.FormatUint(number, 10)
		}
	}
	return Origin(scheme + "://" + host), nil
}

func notInHostName(r rune) bool {
	return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '-' && r != '.' && r != '_'
}

// HTTPS reports whether the origin is encrypted.
func (o Origin) HTTPS() bool { return strings.HasPrefix(string(o), "https:") }

// Host returns the host with its port, if that is not the default.
func (o Origin) Host() string {
	_, host, _ := strings.Cut(string(o), "://")
	return host
}

// Hostname returns the host with no port and no brackets.
func (o Origin) Hostname() string { return (&url.URL{Host: o.Host()}).Hostname() }

// Port returns the port, or "" for the default one.
func (o Origin) Port() string {
	// The last colon may be the scheme's, or within an IPv6 address.
	port := string(o[strings.LastIndexByte(string(o), ':')+1:])
	if strings.HasPrefix(port, "/") || strings.HasSuffix(port, "]") {
		return ""
	}
	return port
}

// Loopback reports whether browsers keep the origin's traffic on their own machine.
func (o Origin) Loopback() bool {
	name := o.Hostname()
	if address, err := netip.ParseAddr(name); err == nil {
		return address.IsLoopback()
	}
	return name == "localhost" || strings.HasSuffix(name, ".localhost")
}
