// Package syntax reads Caddyfile blocks strictly. A grammar is a [Block]: a table from
// each option's name to a reader such as [Text], [Flag] or [List].
package syntax

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// An Option reads the rest of one line of a Caddyfile block. The dispenser is
// on the option's name.
type Option func(d *caddyfile.Dispenser) error

// Block is the grammar of one Caddyfile block.
type Block map[string]Option

// Parse reads the block that follows the current line, if there is one. Every unknown or
// surplus token is an error, so that a typing mistake cannot weaken a rule.
func (b Block) Parse(d *caddyfile.Dispenser, owner string) error {
	if d.NextArg() {
		return d.Errf("unexpected %q after %s; options go on lines of their own inside { }", d.Val(), owner)
	}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		name := d.Val()
		if name == "{" {
			return d.Errf("unexpected { in %s: this option takes no block", owner)
		}
		read, ok := b[name]
		if !ok {
			return d.Errf("%s has no option %q; its options are %s",
				owner, name, strings.Join(slices.Sorted(maps.Keys(b)), ", "))
		}
		if err := read(d); err != nil {
			return err
		}
		// Caddy takes the marker of a heredoc for an ordinary word if a space follows it.
		if token := d.Token(); !token.Quoted() && heredocMarker.MatchString(token.Text) && isOpenHeredoc(d) {
			return d.Errf("there is a space after %s; remove it, so that the line ends there", token.Text)
		}
		if d.NextArg() {
			return d.Errf("too many values for %s; if one value holds spaces, put it in double quotes", name)
		}
	}
	return nil
}

var heredocMarker = regexp.MustCompile(`^<<[A-Za-z0-9_-]+$`)

// isOpenHeredoc reports whether the word that would close the present marker comes later.
func isOpenHeredoc(d *caddyfile.Dispenser) bool {
	ahead, closing := *d, strings.TrimPrefix(d.Val(), "<<")
	for ahead.Next() {
		if ahead.Val() == closing {
			return true
		}
	}
	return false
}

// ParseGuest reads "<kind> ... { ... }" with the guest module of that kind. The
// options in ours are read here, and taken out of the block before the guest sees it.
func ParseGuest(d *caddyfile.Dispenser, what, namespace string, ours Block) (kind caddyfile.Token, _ caddyfile.Unmarshaler, _ error) {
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

// ErrorAt gives an error the file and line of an earlier token.
func ErrorAt(token caddyfile.Token, err error) error {
	d := caddyfile.NewDispenser([]caddyfile.Token{token})
	d.Next()
	return d.WrapErr(err)
}

// CheckUTF8 refuses a directive that was saved in a legacy code page. Caddy replaces
// the letters that it cannot read, so a deny rule would silently match nobody.
func CheckUTF8(d *caddyfile.Dispenser) error {
	defer d.Reset()
	for d.Next() {
		if strings.ContainsRune(d.Val(), utf8.RuneError) {
			return d.Err("this line is not UTF-8 text; save the file as UTF-8")
		}
	}
	return nil
}
