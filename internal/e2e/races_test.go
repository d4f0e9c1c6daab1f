package e2e

import (
	"slices"
	"strings"
	"testing"
)

// hasRace reports whether a server's log holds a data race, but for one within Caddy
// 2.11.9. If its http app happens to start first, a certificate's event copies the tls
// app, only to read its name, while that app is still starting.
func hasRace(log string) bool {
	return slices.ContainsFunc(strings.Split(log, "WARNING: DATA RACE")[1:], func(report string) bool {
		report, _, _ = strings.Cut(report, "==================")
		return !containsAll(report, []string{"caddytls.(*TLS).CaddyModule()", "caddytls.(*TLS).Start()"})
	})
}

func TestOnlyCaddysOwnRaceIsExcused(t *testing.T) {
	report := func(read, write string) string {
		return "WARNING: DATA RACE\n" + read + "\n" + write + "\n==================\n"
	}
	caddys := report("caddytls.(*TLS).CaddyModule()", "caddytls.(*TLS).Start()")
	ours := report("caddymodule.(*App).engine()", "caddytls.(*TLS).Start()")
	for log, want := range map[string]bool{"": false, caddys: false, ours: true, caddys + ours: true, ours + caddys: true} {
		if hasRace(log) != want {
			t.Errorf("hasRace(%q) is not %t", log, want)
		}
	}
}
