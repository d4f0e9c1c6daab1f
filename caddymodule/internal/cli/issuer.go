package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func issuerCommand(server *adminClient) *cobra.Command {
	cmd := &cobra.Command{Use: "issuer", Short: "Prints the issuer's endpoints and settings", Args: cobra.NoArgs}
	cmd.Flags().Bool("json", false, "Print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return printFetched(cmd, server, adminapi.IssuerPath, struct{}{}, printSettings)
	}
	return cmd
}

func keysCommand(server *adminClient) *cobra.Command {
	keys := jsonGroup("keys", "Lists and rotates the issuer's keys")
	rotate := &cobra.Command{Use: "rotate", Short: "Has the next keys take over, once they have been published for long enough", Args: cobra.NoArgs}
	now := rotate.Flags().Bool("now", false, "Do not wait, though a client may not know the next key yet")
	emergency := rotate.Flags().Bool("emergency", false, "Withdraw every key at once; what they signed stops verifying")
	rotate.RunE = func(cmd *cobra.Command, _ []string) error {
		request := adminapi.RotationRequest{Rotation: oauth.RotatePlanned}
		if *emergency {
			request.Rotation = oauth.RotateEmergency
		} else if *now {
			request.Rotation = oauth.RotateNow
		}
		return printPosted(cmd, server, adminapi.KeysPath+"/rotate", request, printKeys)
	}
	keys.AddCommand(rotate, &cobra.Command{
		Use: "list", Short: "Lists the keys", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return printFetched(cmd, server, adminapi.KeysPath, struct{}{}, printKeys)
		},
	})
	return keys
}

func printKeys(to io.Writer, keys []oauth.KeyStatus) {
	slices.SortStableFunc(keys, func(a, b oauth.KeyStatus) int {
		return cmp.Or(cmp.Compare(b.Use, a.Use), cmp.Compare(a.Algorithm, b.Algorithm))
	})
	fmt.Fprintln(to, "ID\tALGORITHM\tUSE\tSTATE\tFROM\tUNTIL")
	for _, k := range keys {
		fmt.Fprintf(to, "%s\t%s\t%s\t%s\t%s\t%s\n", k.ID, k.Algorithm, k.Use, k.State, timeCell(k.From), timeCell(k.Until))
	}
}
