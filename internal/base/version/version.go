// Package version says which release of Gatehouse a program holds. Start at
// [Prefix].
package version

import "runtime/debug"

const module = "github.com/gatehouse-auth/gatehouse"

// release returns the tag or commit that Go recorded at the build, whether this
// module is the program or one of its plugins.
func release() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && m.Replace == nil {
				return m.Version
			}
		}
	}
	return "(devel)"
}

// Prefix goes before Caddy's own version.
func Prefix() string { return "Gatehouse " + release() + ", Caddy" }
