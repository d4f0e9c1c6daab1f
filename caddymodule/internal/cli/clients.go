package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/web/console"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

func clientsCommand(server *adminClient, config Config) *cobra.Command {
	clients := jsonGroup("clients", "Lists and changes the issuer's clients")
	clients.AddCommand(addClientCommand(server, config), editClientCommand(server), updateKeysCommand(server), &cobra.Command{
		Use: "list", Short: "Lists all clients", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return printFetched(cmd, server, adminapi.ClientsPath, struct{}{}, printClients)
		},
	}, &cobra.Command{
		Use: "show <id>", Short: "Prints a client's settings", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return printFetched(cmd, server, adminapi.ClientsPath+"/show", adminapi.ClientRequest{ID: args[0]}, printSettings)
		},
	}, &cobra.Command{
		Use: "rotate-secret <id>", Short: "Gives a client a new secret; the old one stops working", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return printPosted(cmd, server, adminapi.ClientsPath+"/rotate-secret", adminapi.ClientRequest{ID: args[0]}, printCredentials)
		},
	}, &cobra.Command{
		Use: "delete <id>", Short: "Deletes a client with its consents and tokens", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return printChange(cmd, server, adminapi.ClientsPath+"/delete", adminapi.ClientRequest{ID: args[0]}, "Deleted %s.", args[0])
		},
	})
	return clients
}

func addClientCommand(server *adminClient, config Config) *cobra.Command {
	cmd := &cobra.Command{Use: "add <name>", Short: "Adds a client, and prints its generated id and secret", Args: cobra.ExactArgs(1)}
	var c oauth.Client
	flags := cmd.Flags()
	public := flags.Bool("public", false, "A browser or native app, which has no secret")
	resourceServer := flags.Bool("resource-server", false, "A server that may only introspect")
	file := flags.String("file", "", "JSON file with any of a client's settings, which replace those of the flags")
	flags.StringArrayVar(&c.RedirectURIs, "redirect-uri", nil, "Where users may be sent back to; repeatable")
	flags.StringArrayVar(&c.PostLogoutRedirectURIs, "post-logout-redirect-uri", nil, "Where users may be sent after a logout; repeatable")
	flags.StringSliceVar(&c.GrantTypes, "grant-type", nil, "Grant types (default authorization_code,refresh_token)")
	flags.StringSliceVar(&c.Scopes, "scope", nil, "Scopes that the client may ask for (default all)")
	flags.StringArrayVar(&c.Roles, "role", nil, "A role of which users need one; repeatable")
	flags.StringArrayVar(&c.Resources, "resource", nil, "An audience whose tokens it may introspect; repeatable")
	flags.BoolVar(&c.SecondFactor, "second-factor", false, "Demand a second factor of every user")
	flags.BoolVar(&c.SkipConsent, "skip-consent", false, "Spare users the consent page")
	flags.StringVar(&c.AuthMethod, "auth-method", "", "The one way in which it authenticates, such as private_key_jwt")
	keysFile := flags.String("keys-file", "", "Its public keys: a key set, a certificate or a PEM public key")
	flags.StringVar(&c.JWKSURL, "jwks-url", "", "The URL of its public keys")
	cmd.MarkFlagsMutuallyExclusive("public", "resource-server")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c.Name = args[0]
		if *public {
			c.Type = oauth.Public
		} else if *resourceServer {
			c.Type = oauth.ResourceServer
		}
		client, err := config.ResolveClient(c, *keysFile, *file)
		if err != nil {
			return err
		}
		return printPosted(cmd, server, adminapi.ClientsPath+"/add", client, printCredentials)
	}
	return cmd
}

func editClientCommand(server *adminClient) *cobra.Command {
	return &cobra.Command{
		Use: "edit <id> <setting>=<value>...", Short: "Changes some of a client's settings", Args: cobra.MinimumNArgs(2),
		Long: "Changes some of a client's settings, named as `clients show` prints them. Repeat a setting to\ngive a list, which replaces the old one. An empty value unsets it.",
		Example: "  gatehouse auth clients edit ID client_name=Notes skip_consent=true roles= lifetimes.access_token=15m\n" +
			"  gatehouse auth clients edit ID redirect_uris=https://a.example/back redirect_uris=https://b.example/back",
		RunE: func(cmd *cobra.Command, args []string) error {
			var current oauth.ClientStatus
			if err := fetch(server, adminapi.ClientsPath+"/show", adminapi.ClientRequest{ID: args[0]}, &current); err != nil {
				return err
			}
			changes := url.Values{}
			for _, arg := range args[1:] {
				name, value, found := strings.Cut(arg, "=")
				if !found {
					return fmt.Errorf("write %q as <setting>=<value>", arg)
				}
				changes.Add(name, value)
			}
			if err := console.ChangeClient(&current.Client, changes); err != nil {
				return err
			}
			return printPosted(cmd, server, adminapi.ClientsPath+"/edit", current.Client, func(to io.Writer, c oauth.ClientStatus) {
				fmt.Fprintf(to, "Changed %s.\n", c.ID)
				if c.Secret != "" {
					printCredentials(to, c)
				}
			})
		},
	}
}

func updateKeysCommand(server *adminClient) *cobra.Command {
	cmd := &cobra.Command{
		Use: "update-jwks <id>", Args: cobra.ExactArgs(1),
		Short: "Replaces a client's public keys or, with no flag, fetches them again from their URL",
	}
	var request adminapi.ClientKeysRequest
	file := cmd.Flags().String("keys-file", "", "A key set, a certificate or a PEM public key")
	cmd.Flags().StringVar(&request.URL, "jwks-url", "", "The URL of a key set")
	cmd.MarkFlagsMutuallyExclusive("keys-file", "jwks-url")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		request.ID = args[0]
		if *file != "" {
			data, err := os.ReadFile(*file)
			if err == nil {
				request.JWKS, err = admin.KeySetIn(data)
			}
			if err != nil {
				return errors.Join(errors.New("cannot read the keys in "+*file), err)
			}
		}
		return printPosted(cmd, server, adminapi.ClientsPath+"/update-jwks", request, func(to io.Writer, fetched []string) {
			if fetched == nil {
				fmt.Fprintf(to, "Replaced the keys of %s.\n", request.ID)
			} else {
				fmt.Fprintf(to, "The keys of %s are: %s\n", request.ID, cell(strings.Join(fetched, ", ")))
			}
		})
	}
	return cmd
}

func printCredentials(to io.Writer, c oauth.ClientStatus) {
	fmt.Fprintf(to, "client_id:\t%s\n", c.ID)
	if c.Secret == "" {
		return
	}
	fmt.Fprintf(to, "client_secret:\t%s\n", c.Secret)
	if !c.SecretExpires.IsZero() {
		fmt.Fprintf(to, "expires:\t%s\n", timeCell(c.SecretExpires))
	}
	fmt.Fprintln(to, "The secret is shown only this once.")
}

func printClients(to io.Writer, clients []oauth.ClientStatus) {
	fmt.Fprintln(to, "ID\tNAME\tTYPE\tSOURCE\tGRANT TYPES\tSECRET EXPIRES")
	for _, c := range clients {
		grants := strings.ReplaceAll(strings.Join(c.GrantTypes, ", "), oauth.GrantDevice, "device_code")
		fmt.Fprintf(to, "%s\t%s\t%s\t%s\t%s\t%s\n", c.ID, cell(c.Name), c.Type, c.Source, cell(grants), timeCell(c.SecretExpires))
	}
}

// printSettings prints settings under their JSON names, which `clients edit` takes.
func printSettings(to io.Writer, settings map[string]json.RawMessage) {
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		var text string
		var list []string
		var length time.Duration
		var group map[string]json.RawMessage
		switch value := settings[name]; {
		case json.Unmarshal(value, &list) == nil:
			text = strings.Join(list, ", ")
		case json.Unmarshal(value, &text) == nil:
		case name != "default_max_age" && json.Unmarshal(value, &length) == nil:
			text = admin.FormatLength(length)
		case name != "jwks" && json.Unmarshal(value, &group) == nil:
			for _, inner := range slices.Sorted(maps.Keys(group)) {
				printSettings(to, map[string]json.RawMessage{name + "." + inner: group[inner]})
			}
			continue
		default:
			text = string(value)
		}
		printRow(to, name+":", text)
	}
}
