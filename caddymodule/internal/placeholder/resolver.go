package placeholder

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
)

// A Resolver expands placeholders and reads files, and keeps the first error in Err. With
// Dry set it does neither, so that a Caddyfile can be checked on a machine that lacks its
// secrets.
type Resolver struct {
	Dry bool
	Err error

	// Partial is set if a dry resolver met a placeholder, so that checks of the result
	// would be unreliable.
	Partial bool
}

// Fail records an error about an option, unless one is recorded already or it is nil.
func (r *Resolver) Fail(option string, err error) {
	if r.Err == nil && err != nil {
		r.Err = fmt.Errorf("%s: %w", option, err)
	}
}

// Text expands one value.
func (r *Resolver) Text(option, value string) string {
	if r.Dry {
		r.Partial = r.Partial || In(value)
		return value
	}
	expanded, err := Expand(option, value)
	r.Err = cmp.Or(r.Err, err)
	return expanded
}

// TextOr is [Resolver.Text], except that a dry resolver returns standIn for a placeholder,
// so that checks can go on.
func (r *Resolver) TextOr(option, value, standIn string) string {
	if r.Dry && In(value) {
		return standIn
	}
	return r.Text(option, value)
}

// Secret expands a secret. A dry resolver returns a stand-in that is long enough for any check.
func (r *Resolver) Secret(option, value string) string {
	return r.TextOr(option, value, strings.Repeat("x", 64))
}

// Texts expands each value of a list.
func (r *Resolver) Texts(option string, values []string) []string {
	var expanded []string
	for _, value := range values {
		expanded = append(expanded, r.Text(option, value))
	}
	return expanded
}

// File reads a file. It returns nil if there is no path, when dry, and on an error.
func (r *Resolver) File(option, path string) []byte {
	if path == "" || r.Dry {
		return nil
	}
	data, err := os.ReadFile(r.Text(option, path))
	if err == nil && len(data) == 0 {
		err = fmt.Errorf("the file %s is empty", path)
	}
	r.Fail(option, err)
	if err != nil {
		return nil
	}
	return data
}

// Environment expands variables, and returns them as NAME=value pairs.
func (r *Resolver) Environment(variables map[string]string) (pairs []string) {
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		pairs = append(pairs, name+"="+r.Text("env "+name, variables[name]))
	}
	return pairs
}
