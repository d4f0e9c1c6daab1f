package wizard

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

const maxShownGroups = 20

var defaultLimits = admin.GuessLimits{Failures: throttle.DefaultAccountLimit, Wait: throttle.DefaultWait}

// report shows what was found.
func (w *Wizard) report(survey ldapbackend.Survey) {
	table := tabwriter.NewWriter(w.Out, 0, 0, 2, ' ', 0)
	row := func(name, value string) { fmt.Fprintf(table, "  %s\t%s\n", name, textfile.Printable(value)) }
	fmt.Fprintf(table, "\n%s works.\n", strings.Join(w.Directory, " and "))
	row("Flavour", survey.FlavorTitle)
	row("Base", cmp.Or(survey.BaseDN, "the whole forest"))
	if chain := survey.Server.Certificates; len(chain) > 0 {
		row("Certificate", fmt.Sprintf("for %s, from %s", namesIn(chain[0]), chain[0].Issuer))
		row("", admin.Certificate("", w.Now(), chain...).Detail)
	} else {
		row("Certificate", "none; the connection is not encrypted, and stays on this machine")
	}
	if lockout := survey.Server.Lockout; lockout.Failures > 0 {
		limits := defaultLimits.Within(lockout)
		row("Lockout", limits.Against(lockout, "").Detail)
		if options := limits.Options(defaultLimits); len(options) > 0 {
			row("", "to that end, the file sets "+strings.Join(options, " and "))
		}
	} else {
		row("Lockout", "none that the service account can see")
	}
	if user := survey.Sample; user.Username != "" {
		row("Sample user", strings.TrimSuffix(user.Username+", "+strings.Trim(user.FullName+", "+user.Email, ", "), ", "))
		groups := strings.Join(user.Roles[:min(len(user.Roles), maxShownGroups)], ", ")
		if more := len(user.Roles) - maxShownGroups; more > 0 {
			groups += fmt.Sprintf(" and %d more", more)
		}
		row("Their groups", cmp.Or(groups, "none that the service account can see"))
	} else {
		row("Sample user", "none of the first few can log in; name one with --user")
	}
	fmt.Fprintln(table)
	_ = table.Flush() // the file is what matters
}

func (w *Wizard) explainNextSteps(survey ldapbackend.Survey) {
	fmt.Fprintf(w.Out, "Wrote %s, which holds no secret. Next:\n", w.Output)
	if w.PasswordFile == "" {
		fmt.Fprintf(w.Out, "  Put the service account's password in the variable %s.\n", passwordVariable)
	}
	config := w.Output
	if strings.ContainsAny(config, " \t") {
		config = `"` + config + `"`
	}
	fmt.Fprintf(w.Out, "  Run: %s run --config %s --adapter caddyfile\n", w.Program, config)
	fmt.Fprintf(w.Out, "  Open %s and log in", w.Site)
	if name := survey.Sample.Username; name != "" {
		fmt.Fprintf(w.Out, ", with a name such as %s", textfile.Printable(name))
	}
	fmt.Fprintln(w.Out, ". Everyone in the directory may, until you add a rule.")
}
