// Package loopback reports whether a host is this machine, to which a secret may be sent
// unencrypted. Start at [Is].
package loopback

import "net/netip"

// Is reports whether connections to a host stay on this machine. Names under
// .localhost do not count: browsers keep those local, but a resolver need not.
func Is(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}
