package caddymodule

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/internal/store"
)

func moveCommand(*adminClient) *cobra.Command {
	var insecureTransport bool
	command := &cobra.Command{
		Use:   "move-store <SQLite file> <PostgreSQL URL>",
		Short: "Copies a SQLite store into an empty PostgreSQL database",
		Long: `
Copies everything, or else nothing. Stop the server first: what it writes later is
not copied. To keep a password off the command line, write the URL as {env.NAME}
or {file.PATH}. Afterwards set "store postgres" and the same secret_key.`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			address, err := expand("the URL", args[1])
			if err == nil {
				err = store.CheckPostgres(address, insecureTransport)
			}
			if err != nil {
				return err
			}
			if _, err := os.Stat(args[0]); err != nil {
				usual, _ := new(StoreOptions).address()
				return fmt.Errorf("%w; unless `store sqlite` names another, this user's store is %s", err, usual)
			}
			rows, err := store.Move(cmd.Context(), args[0], address)
			if err == nil {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "Copied %d rows. Now set `store postgres`, and `secret_key` to the key that the store had.\n", rows)
			}
			return err
		},
	}
	command.Flags().BoolVar(&insecureTransport, "insecure-transport", false, "Allow a server on another host whose certificate is not verified")
	return command
}
