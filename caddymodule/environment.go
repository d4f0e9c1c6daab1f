package caddymodule

import (
	"maps"
	"regexp"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// environment is a repeatable option with a variable's name and its value.
func environment(dst *map[string]string) option {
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

// environment returns NAME=value pairs.
func (r *resolver) environment(variables map[string]string) (pairs []string) {
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		pairs = append(pairs, name+"="+r.text("env "+name, variables[name]))
	}
	return pairs
}
