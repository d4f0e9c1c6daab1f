package caddymodule

import (
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/internal/base/version"
)

// versionCommand is for builds with xcaddy, whose own version command knows only Caddy's.
func versionCommand(*adminClient) *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Prints the versions of Gatehouse and Caddy in this program",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			caddyVersion, _ := caddy.Version()
			_, err := fmt.Fprintln(cmd.OutOrStdout(), version.Prefix(), caddyVersion)
			return err
		},
	}
}
