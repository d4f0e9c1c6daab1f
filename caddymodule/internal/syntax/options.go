package syntax

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
)

// Once refuses a second use of an option.
func Once(read Option) Option {
	firstLine := 0
	return func(d *caddyfile.Dispenser) error {
		if firstLine != 0 {
			return d.Errf("%s is already set on line %d; remove one of the two", d.Val(), firstLine)
		}
		firstLine = d.Line()
		return read(d)
	}
}

// Flag is an option that takes no value.
func Flag(dst *bool) Option {
	return Once(func(d *caddyfile.Dispenser) error {
		if name := d.Val(); d.NextArg() {
			return d.Errf("%s takes no value; write it alone to turn it on, or leave it out", name)
		}
		*dst = true
		return nil
	})
}

// Parsed is an option with one value, which set checks and stores.
func Parsed(set func(value string) error) Option {
	return Once(func(d *caddyfile.Dispenser) error {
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

// Text is an option with one value of any form.
func Text(dst *string) Option {
	return Parsed(func(value string) error {
		*dst = value
		return nil
	})
}

// List is a repeatable option with one or more values, each of which must pass
// check unless that is nil.
func List(dst *[]string, check func(value string) error) Option {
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

// Duration is an option with one positive length of time.
func Duration(dst *caddy.Duration) Option {
	return Parsed(func(value string) error {
		length, err := caddy.ParseDuration(value)
		if err != nil || length <= 0 {
			return fmt.Errorf("%q is not a length of time; write one such as 30s, 15m, 8h or 7d", value)
		}
		*dst = caddy.Duration(length)
		return nil
	})
}

// Count is an option with one positive whole number.
func Count(dst *int) Option {
	return Parsed(func(value string) error {
		n, err := strconv.Atoi(value)
		if err != nil || n <= 0 {
			return fmt.Errorf("%q is not a whole number above zero", value)
		}
		*dst = n
		return nil
	})
}

// Checked is an option with one value that must pass check, now or, if it holds
// a placeholder, when the configuration is loaded.
func Checked(dst *string, check func(value string) error) Option {
	return Parsed(func(value string) error {
		*dst = value
		return UnlessPlaceholder(check)(value)
	})
}

// UnlessPlaceholder skips a check for a value that holds a placeholder.
func UnlessPlaceholder(check func(value string) error) func(string) error {
	return func(value string) error {
		if placeholder.In(value) {
			return nil
		}
		return check(value)
	}
}

// Nested is an option that is a block of its own.
func Nested(inner Block) Option {
	return Once(func(d *caddyfile.Dispenser) error { return inner.Parse(d, d.Val()) })
}

// DurationOrZero is an option with one length of time, for which 0 has a meaning.
func DurationOrZero(dst **caddy.Duration) Option {
	return Parsed(func(value string) error {
		length, err := caddy.ParseDuration(value)
		if err != nil || length < 0 {
			return fmt.Errorf("%q is not a length of time; write 0, or one such as 15m, 8h or 7d", value)
		}
		*dst = new(caddy.Duration(length))
		return nil
	})
}

// OneOrTwo is an option whose second value may be left out.
func OneOrTwo(first, second *string) Option {
	read := Text(first)
	return func(d *caddyfile.Dispenser) error {
		err := read(d)
		if err == nil && d.NextArg() {
			*second = d.Val()
		}
		return err
	}
}

// CheckAll applies to a configuration in JSON the check that [List] makes in a Caddyfile.
func CheckAll(option string, values []string, check func(string) error) error {
	for _, value := range values {
		if err := check(value); err != nil {
			return fmt.Errorf("%s: %w", option, err)
		}
	}
	return nil
}

// BesideCaddyfile makes a path absolute if it names a file beside the Caddyfile: a
// service rarely runs in that directory.
func BesideCaddyfile(d *caddyfile.Dispenser, path string) string {
	beside, err := filepath.Abs(filepath.Join(filepath.Dir(d.File()), path))
	if err != nil || filepath.IsAbs(path) || placeholder.In(path) {
		return path
	}
	if _, err := os.Stat(beside); errors.Is(err, fs.ErrNotExist) {
		return path
	}
	return beside
}

// FilePath is an option that names one file or directory to read.
func FilePath(dst *string) Option {
	read := Text(dst)
	return func(d *caddyfile.Dispenser) error {
		if err := read(d); err != nil {
			return err
		}
		*dst = BesideCaddyfile(d, *dst)
		return nil
	}
}

// CertificatePair is an option that names a certificate's file and its key's.
func CertificatePair(certificate, key *string) Option {
	return Once(func(d *caddyfile.Dispenser) error {
		if name := d.Val(); !d.AllArgs(certificate, key) || *certificate == "" || *key == "" {
			return d.Errf("%s needs two files: the certificate and then its key", name)
		}
		*certificate, *key = BesideCaddyfile(d, *certificate), BesideCaddyfile(d, *key)
		return nil
	})
}

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// Environment is a repeatable option with a variable's name and its value.
func Environment(dst *map[string]string) Option {
	return func(d *caddyfile.Dispenser) error {
		var name, value string
		if !d.Args(&name, &value) || !variableName.MatchString(name) {
			return d.Err("env needs a name and a value, as in `env USERS_FILE /etc/users`")
		}
		if _, taken := (*dst)[name]; taken {
			return d.Errf("the variable %s is already set; remove one of the two", name)
		}
		if *dst == nil {
			*dst = map[string]string{}
		}
		(*dst)[name] = value
		return nil
	}
}
