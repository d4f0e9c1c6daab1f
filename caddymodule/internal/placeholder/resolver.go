package placeholder

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
)

// Resolver expands placeholders and reads files, and keeps the first error. A dry
// one does neither: it lets a Caddyfile be checked where its secrets are not.
type Resolver struct {
	Dry bool
	Err error

	// Partial is set if a dry resolver met a value that checks depend on.
	Partial bool
}

func (r *Resolver) Fail(option string, err error) {
	if r.Err == nil && err != nil {
		r.Err = fmt.Errorf("%s: %w", option, err)
	}
}

func (r *Resolver) Text(option, value string) string {
	if r.Dry {
		r.Partial = r.Partial || In(value)
		return value
	}
	expanded, err := Expand(option, value)
	r.Err = cmp.Or(r.Err, err)
	return expanded
}

// TextOr gives a dry resolver a stand-in for a placeholder, so that the checks can go on.
func (r *Resolver) TextOr(option, value, standIn string) string {
	if r.Dry && In(value) {
		return standIn
	}
	return r.Text(option, value)
}

func (r *Resolver) Secret(option, value string) string {
	return r.TextOr(option, value, strings.Repeat("x", 64))
}

func (r *Resolver) Texts(option string, values []string) []string {
	var expanded []string
	for _, value := range values {
		expanded = append(expanded, r.Text(option, value))
	}
	return expanded
}

// File returns nil for no path, when dry, and after an error.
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

// Environment returns NAME=value pairs.
func (r *Resolver) Environment(variables map[string]string) (pairs []string) {
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		pairs = append(pairs, name+"="+r.Text("env "+name, variables[name]))
	}
	return pairs
}
