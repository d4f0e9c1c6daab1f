package caddymodule

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// An option reads the rest of one line of a Caddyfile block. The dispenser is
// on the option's name.
type option func(d *caddyfile.Dispenser) error

// block is the grammar of one Caddyfile block.
type block map[string]option

// parse reads the block that follows the current line, if there is one. It
// lets nothing pass unread: a typing mistake must not weaken a rule.
func (b block) parse(d *caddyfile.Dispenser, owner string) error {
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
		if d.NextArg() {
			return d.Errf("too many values for %s; if one value holds spaces, put it in double quotes", name)
		}
	}
	return nil
}

// checkUTF8 refuses a directive that was saved in a legacy code page. Caddy replaces
// the letters that it cannot read, so a deny rule would silently match nobody.
func checkUTF8(d *caddyfile.Dispenser) error {
	defer d.Reset()
	for d.Next() {
		if strings.ContainsRune(d.Val(), utf8.RuneError) {
			return d.Err("this line is not UTF-8 text; save the file as UTF-8")
		}
	}
	return nil
}

// once refuses a second use of an option.
func once(read option) option {
	firstLine := 0
	return func(d *caddyfile.Dispenser) error {
		if firstLine != 0 {
			return d.Errf("%s is already set on line %d; remove one of the two", d.Val(), firstLine)
		}
		firstLine = d.Line()
		return read(d)
	}
}

// flag is an option that takes no value.
func flag(dst *bool) option {
	return once(func(d *caddyfile.Dispenser) error {
		if name := d.Val(); d.NextArg() {
			return d.Errf("%s takes no value; write it alone to turn it on, or leave it out", name)
		}
		*dst = true
		return nil
	})
}

// parsed is an option with one value, which set checks and stores.
func parsed(set func(value string) error) option {
	return once(func(d *caddyfile.Dispenser) error {
		name := d.Val()
		if !d.NextArg() || d.Val() == "" {
			return d.Errf("%s needs a value", name)
		}
		if err := set(d.Val()); err != nil {
			return d.Errf("%s: %v", name, err)
		}
		return nil
	})
}

// text is an option with one value of any form.
func text(dst *string) option {
	return parsed(func(value string) error {
		*dst = value
		return nil
	})
}

// list is a repeatable option with one or more values, each of which must pass
// check unless that is nil.
func list(dst *[]string, check func(value string) error) option {
	return func(d *caddyfile.Dispenser) error {
		name := d.Val()
		values := d.RemainingArgs()
		if len(values) == 0 || slices.Contains(values, "") {
			return d.Errf("%s needs one or more values, none of them empty", name)
		}
		for _, value := range values {
			if check == nil {
				break
			}
			if err := check(value); err != nil {
				return d.Errf("%s: %v", name, err)
			}
		}
		*dst = append(*dst, values...)
		return nil
	}
}

// duration is an option with one positive length of time.
func duration(dst *caddy.Duration) option {
	return parsed(func(value string) error {
		length, err := caddy.ParseDuration(value)
		if err != nil || length <= 0 {
			return fmt.Errorf("%q is not a length of time; write one such as 30s, 15m, 8h or 7d", value)
		}
		*dst = caddy.Duration(length)
		return nil
	})
}

// count is an option with one positive whole number.
func count(dst *int) option {
	return parsed(func(value string) error {
		n, err := strconv.Atoi(value)
		if err != nil || n <= 0 {
			return fmt.Errorf("%q is not a whole number above zero", value)
		}
		*dst = n
		return nil
	})
}

// checked is an option with one value that must pass check, now or, if it holds
// a placeholder, when the configuration is loaded.
func checked(dst *string, check func(value string) error) option {
	return parsed(func(value string) error {
		*dst = value
		return unlessPlaceholder(check)(value)
	})
}

func unlessPlaceholder(check func(value string) error) func(string) error {
	return func(value string) error {
		if hasPlaceholder(value) {
			return nil
		}
		return check(value)
	}
}

// nested is an option that is a block of its own.
func nested(inner block) option {
	return once(func(d *caddyfile.Dispenser) error { return inner.parse(d, d.Val()) })
}

// durationOrZero is an option with one length of time, for which 0 has a meaning.
func durationOrZero(dst **caddy.Duration) option {
	return parsed(func(value string) error {
		length, err := caddy.ParseDuration(value)
		if err != nil || length < 0 {
			return fmt.Errorf("%q is not a length of time; write 0, or one such as 15m, 8h or 7d", value)
		}
		*dst = new(caddy.Duration(length))
		return nil
	})
}

// oneOrTwo is an option whose second value may be left out.
func oneOrTwo(first, second *string) option {
	read := text(first)
	return func(d *caddyfile.Dispenser) error {
		err := read(d)
		if err == nil && d.NextArg() {
			*second = d.Val()
		}
		return err
	}
}

// checkAll applies to a configuration in JSON the check that [list] makes in a Caddyfile.
func checkAll(option string, values []string, check func(string) error) error {
	for _, value := range values {
		if err := check(value); err != nil {
			return fmt.Errorf("%s: %w", option, err)
		}
	}
	return nil
}
