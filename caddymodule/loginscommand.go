package caddymodule

import (
	"github.com/spf13/cobra"
)

func loginsCommand(server *adminClient) *cobra.Command {
	logins := jsonGroup("logins", "Disables logins for maintenance, or enables them")
	for action, text := range map[string][2]string{
		"disable": {"Keeps all but administrators from logging in; sessions go on", "Logins are disabled, except for administrators."},
		"enable":  {"Lets everyone log in again", "Logins are enabled."},
	} {
		logins.AddCommand(&cobra.Command{Use: action, Short: text[0], Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
			return printChange(cmd, server, loginsPath, maintenance{Disabled: action == "disable"}, "%s", text[1])
		}})
	}
	return logins
}
