package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

func checkCommand(server *adminClient) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check <user>",
		Short: "Shows each step of a login, and which applications would admit the user",
		Long: `
Takes a name and password through the running server's backends and hooks, and
opens no session. The password comes from a prompt or standard input. A wrong one
counts as a guess. The exit status is 0 only if the login would be accepted.`,
		Args: cobra.ExactArgs(1),
	}
	var request admin.CheckRequest
	cmd.Flags().StringVar(&request.Domain, "domain", "", "Domain, as picked on the login page")
	asJSON := cmd.Flags().Bool("json", false, "Print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		request.Username = args[0]
		request.Password, err = readPassword(cmd, "Password: ")
		if err != nil {
			return err
		}
		body, err := call(server, http.MethodPost, adminapi.CheckPath, &request)
		var report admin.Report
		if err == nil {
			err = json.Unmarshal(body, &report)
		}
		if err == nil && *asJSON {
			_, err = cmd.OutOrStdout().Write(body)
		} else if err == nil {
			err = printReport(cmd.OutOrStdout(), report)
		}
		if err == nil && report.User == nil {
			err = fmt.Errorf("%s: %s", report.Outcome, cell(report.Why))
		}
		return err
	}
	return cmd
}

func printReport(to io.Writer, report admin.Report) error {
	table := tabwriter.NewWriter(to, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "STEP\tSOURCE\tTIME\tRESULT")
	for _, step := range report.Steps {
		fmt.Fprintf(table, "%d %s\t%s\t%s\t%s\n", step.Number, step.Name, step.Source, step.Took.Round(100*time.Microsecond), cell(step.Result))
		for _, note := range step.Notes {
			fmt.Fprintf(table, "\t\t\t%s\n", cell(note))
		}
	}
	if report.User == nil {
		return table.Flush()
	}

	user := report.User
	facts := [][2]string{
		{"User", user.Username}, {"Backend", user.Source}, {"Domain", user.Domain}, {"Id", user.ID}, {"Name", user.FullName},
		{"Email", user.Email}, {"Phone", user.Phone}, {"Roles", cmp.Or(strings.Join(user.Roles, ", "), "none")},
		// Their values may be secret.
		{"Attributes", strings.Join(slices.Sorted(maps.Keys(user.Attributes)), ", ")},
		{"Start", user.StartApp + user.StartPath}, {"Administrator", map[bool]string{true: "yes"}[report.Administrator]},
		{"Next step", report.NextStep},
	}
	fmt.Fprintln(table)
	for _, fact := range facts {
		if fact[1] != "" {
			fmt.Fprintf(table, "%s\t%s\n", fact[0], cell(fact[1]))
		}
	}
	fmt.Fprintln(table, "\nAPPLICATION\tFRONT PAGE")
	for _, application := range report.Applications {
		fmt.Fprintf(table, "%s\t%s\n", application.Origin, cmp.Or(application.Refusal, "admitted"))
	}
	return table.Flush()
}
