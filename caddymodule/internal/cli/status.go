package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

func statusCommand(server *adminClient) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Shows the store, each directory server, senders, keys and certificates",
		Long: `
Has the running server try what logins depend on. It sends no text and tries no
user's password. The exit status is 1 if anything is down, or the server is.`,
		Args: cobra.NoArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "Print JSON")
	strict := cmd.Flags().Bool("strict", false, "Exit with 1 for a warning too")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		body, err := call[struct{}](server, http.MethodGet, adminapi.StatusPath, nil)
		if err != nil {
			return err
		}
		var status admin.Status
		err = json.Unmarshal(body, &status)
		if err == nil && *asJSON {
			_, err = cmd.OutOrStdout().Write(body)
		} else if err == nil {
			err = printStatus(cmd.OutOrStdout(), status)
		}
		if err != nil || status.Condition == admin.OK || status.Condition == admin.Warning && !*strict {
			return err
		}
		var worst []string
		for _, part := range status.Parts {
			if part.Condition == status.Condition {
				worst = append(worst, string(part.Kind)+" "+part.Name)
			}
		}
		return fmt.Errorf("%s: %s", status.Condition, cell(strings.Join(worst, ", ")))
	}
	return cmd
}

func printStatus(to io.Writer, status admin.Status) error {
	table := tabwriter.NewWriter(to, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "STATE\tPART\tNAME\tDETAIL")
	for _, part := range status.Parts {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", part.Condition, part.Kind, cell(part.Name), cell(strings.Join(strings.Fields(part.Detail), " ")))
	}
	return table.Flush()
}

func loginsCommand(server *adminClient) *cobra.Command {
	logins := jsonGroup("logins", "Disables logins for maintenance, or enables them")
	for action, text := range map[string][2]string{
		"disable": {"Keeps all but administrators from logging in; sessions go on", "Logins are disabled, except for administrators."},
		"enable":  {"Lets everyone log in again", "Logins are enabled."},
	} {
		logins.AddCommand(&cobra.Command{Use: action, Short: text[0], Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
			return printChange(cmd, server, adminapi.LoginsPath, adminapi.LoginsRequest{Disabled: action == "disable"}, "%s", text[1])
		}})
	}
	return logins
}
