package caddymodule

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// parseGuest reads "<kind> ... { ... }" with the guest module of that kind. The
// options in ours are read here, and taken out of the block before the guest sees it.
func parseGuest(d *caddyfile.Dispenser, what, namespace string, ours block) (kind caddyfile.Token, _ caddyfile.Unmarshaler, _ error) {
	var kinds []string
	for _, module := range caddy.GetModules(namespace) {
		kinds = append(kinds, module.ID.Name())
	}
	if !d.NextArg() || !slices.Contains(kinds, d.Val()) {
		return kind, nil, d.Errf("%s must be followed by one of %s", what, strings.Join(kinds, ", "))
	}
	kind = d.Token()

	guest := caddyfile.NewDispenser(d.NextSegment())
	guest.Next()
	guest.RemainingArgs()
	for guest.NextBlock(0) {
		name, values := guest.Val(), guest.CountRemainingArgs()
		read, isOurs := ours[name]
		if !isOurs {
			guest.NextSegment()
			continue
		}
		if err := read(guest); err != nil {
			return kind, nil, err
		}
		if guest.NextArg() {
			return kind, nil, guest.Errf("%s takes one word", name)
		}
		guest.DeleteN(1 + values)
	}
	guest.Reset()
	guest.Next()
	module, err := caddyfile.UnmarshalModule(guest, namespace+"."+kind.Text)
	return kind, module, err
}

// errorAt gives an error the file and line of an earlier token.
func errorAt(token caddyfile.Token, err error) error {
	d := caddyfile.NewDispenser([]caddyfile.Token{token})
	d.Next()
	return d.WrapErr(err)
}
