package caddymodule

import (
	"cmp"
	"fmt"
	"os"
	"strings"
)

// resolver expands placeholders and reads files, and keeps the first error. A dry
// one does neither: it lets a Caddyfile be checked where its secrets are not.
type resolver struct {
	dry bool
	err error

	// partial is set if a dry resolver met a value that checks depend on.
	partial bool
}

func (r *resolver) fail(option string, err error) {
	if r.err == nil && err != nil {
		r.err = fmt.Errorf("%s: %w", option, err)
	}
}

func (r *resolver) text(option, value string) string {
	if r.dry {
		r.partial = r.partial || hasPlaceholder(value)
		return value
	}
	expanded, err := expand(option, value)
	r.err = cmp.Or(r.err, err)
	return expanded
}

// textOr gives a dry resolver a stand-in for a placeholder, so that the checks can go on.
func (r *resolver) textOr(option, value, standIn string) string {
	if r.dry && hasPlaceholder(value) {
		return standIn
	}
	return r.text(option, value)
}

func (r *resolver) secret(option, value string) string {
	return r.textOr(option, value, strings.Repeat("x", 64))
}

func (r *resolver) texts(option string, values []string) []string {
	var expanded []string
	for _, value := range values {
		expanded = append(expanded, r.text(option, value))
	}
	return expanded
}

// file returns nil for no path, when dry, and after an error.
func (r *resolver) file(option, path string) []byte {
	if path == "" || r.dry {
		return nil
	}
	data, err := os.ReadFile(r.text(option, path))
	if err == nil && len(data) == 0 {
		err = fmt.Errorf("the file %s is empty", path)
	}
	if r.fail(option, err); err != nil {
		return nil
	}
	return data
}
