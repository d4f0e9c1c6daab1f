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
	"unicode"

	"golang.org/x/net/idna"
)

// Origin is a scheme, host and port in one spelling: ASCII, lower case, and with no
// default port. A final dot is kept, since browsers and Caddy treat that as another host.
type Origin string

// internationalNames maps names as browsers do. They allow underscores, and hyphens anywhere.
var internationalNames = idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false))

// ParseOrigin reads an origin that an operator wrote.
func ParseOrigin(text string) (Origin, error) {
	u, err := url.Parse(text)
	if err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Host == "" {
		return "", fmt.Errorf("%q is not a web address; write one such as https://login.example.com", text)
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		return "", fmt.Errorf("%q has more than a scheme, host and port; write %s://%s", u.Redacted(), u.Scheme, u.Host)
	}
	if strings.Contains(u.Host, "*") {
		return "", fmt.Errorf("%q has a wildcard, which only origins can have, as its whole first label", text)
	}
	return NewOrigin(u.Scheme, u.Host)
}

// ParseOriginOrWildcard also reads an origin whose first label is *, which stands for any
// one label, as in Caddy.
func ParseOriginOrWildcard(text string) (Origin, error) {
	if scheme, rest, wild := strings.Cut(text, "://*."); wild {
		if origin, err := ParseOrigin(scheme + "://any." + rest); err == nil && strings.Trim(origin.Hostname(), ".") != "any" {
			return origin.wildcard(), nil
		}
	}
	return ParseOrigin(text)
}

// NewOrigin returns the origin of a scheme and a Host header.
func NewOrigin(scheme, hostPort string) (Origin, error) {
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(hostPort, "["), "]"), ""
	}
	host, ok := spellHost(host)
	if !ok {
		return "", fmt.Errorf("%q is not a host name", hostPort)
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

// spellHost returns a host as it stands in an origin, or false if it is not one.
func spellHost(host string) (string, bool) {
	if address, err := netip.ParseAddr(strings.TrimSuffix(host, ".")); err == nil {
		if address.Is6() {
			return "[" + address.String() + "]", address.Zone() == ""
		}
		return address.String(), true
	}
	// An ASCII name is not decoded, because a browser may know letters that our tables lack.
	if strings.ContainsFunc(host, func(r rune) bool { return r > unicode.MaxASCII }) {
		mapped, err := internationalNames.ToASCII(host)
		if err != nil {
			return "", false
		}
		host = mapped
	}
	host = strings.ToLower(host)
	name := strings.TrimSuffix(host, ".")
	return host, name != "" && len(name) <= 253 && !strings.ContainsFunc(name, notInHostName)
}

func notInHostName(r rune) bool {
	return (r < 'a' || r > 'z') && (r < '0' || r > '9') && !strings.ContainsRune("-._~!$&'()+;=", r)
}

// WithoutFinalDot returns the origin with no dot at the end of its host name.
func (o Origin) WithoutFinalDot() Origin {
	if strings.Contains(string(o), ".:") {
		return Origin(strings.Replace(string(o), ".:", ":", 1))
	}
	return Origin(strings.TrimSuffix(string(o), "."))
}

func (o Origin) withFinalDot() Origin {
	name := o.Hostname()
	return Origin(strings.Replace(string(o), "//"+name, "//"+name+".", 1))
}

// wildcard returns the origin with * for its first label, or "" if it has no such label.
func (o Origin) wildcard() Origin {
	scheme, host, _ := strings.Cut(string(o), "://")
	label, rest, ok := strings.Cut(host, ".")
	if _, notAnAddress := netip.ParseAddr(o.Hostname()); !ok || label == "" || notAnAddress == nil {
		return ""
	}
	return Origin(scheme + "://*." + rest)
}

func (o Origin) isWildcard() bool { return strings.HasPrefix(o.Host(), "*") }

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
	name := o.WithoutFinalDot().Hostname()
	if address, err := netip.ParseAddr(name); err == nil {
		return address.IsLoopback()
	}
	return name == "localhost" || strings.HasSuffix(name, ".localhost")
}
