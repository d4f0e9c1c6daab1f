package httpclient

import (
	"errors"
	"net/netip"
	"slices"
	"syscall"
)

// ErrPrivate means that a client without [Options.TrustedURLs] was led to an address that
// is not public.
var ErrPrivate = errors.New("the address is not public, and no allowed network holds it")

// special are the ranges in IANA's special-purpose registries that [netip] takes
// for public, among them those that carry an IPv4 address inside an IPv6 one.
var special = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("192.0.2.0/24"),
	netip.MustParsePrefix("192.88.99.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"),
	netip.MustParsePrefix("198.51.100.0/24"),
	netip.MustParsePrefix("203.0.113.0/24"),
	netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("2001::/23"),
	netip.MustParsePrefix("2001:db8::/32"),
	netip.MustParsePrefix("2002::/16"),
	netip.MustParsePrefix("3fff::/20"),
}

var globalIPv6 = netip.MustParsePrefix("2000::/3")

func permitted(address netip.Addr, allowed []netip.Prefix) bool {
	address = address.Unmap().WithZone("")
	holds := func(network netip.Prefix) bool { return network.Contains(address) }
	if slices.ContainsFunc(allowed, holds) {
		return true
	}
	return address.IsGlobalUnicast() && !address.IsPrivate() && !slices.ContainsFunc(special, holds) &&
		(address.Is4() || holds(globalIPv6))
}

// checkAddress runs for each address as it is dialled, so neither DNS nor a redirect can
// lead a request into a private network.
func (o Options) checkAddress(_, address string, _ syscall.RawConn) error {
	if target, err := netip.ParseAddrPort(address); err != nil || !permitted(target.Addr(), o.AllowedNetworks) {
		return ErrPrivate
	}
	return nil
}
