// Package cli is the auth command. Most of its subcommands call the admin API of a
// running server and print the answer.
package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
	"github.com/gatehouse-auth/gatehouse/internal/base/version"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// Config is what the commands share with the app's configuration.
type Config struct {
	// ResolveClient returns the client that flags describe. If file is not empty, it names
	// a JSON file of settings that replace them.
	ResolveClient func(flags oauth.Client, keysFile, file string) (oauth.Client, error)
	// DefaultStore returns the path of the store when the configuration names none.
	DefaultStore func() (string, error)
}

// Command returns the auth command, for Caddy to register.
func Command(config Config) caddycmd.Command {
	return caddycmd.Command{
		Name:  "auth",
		Short: "Sets Gatehouse up, and manages it in the running server",
		Long: `
Start with "auth init". The commands that manage a running server reach it through
its admin endpoint: the one in CADDY_ADMIN, or else the packaged service's, or else
Caddy's default. For another, give --address, or --config to read it from there.`,
		CobraFunc: func(cmd *cobra.Command) {
			server := new(adminClient)
			cmd.PersistentFlags().StringVar(&server.address, "address", "", "Address of the admin endpoint")
			cmd.PersistentFlags().StringVarP(&server.config, "config", "c", "", "Configuration file that gives the admin endpoint")
			cmd.PersistentFlags().StringVarP(&server.adapter, "adapter", "a", "", "Adapter for the configuration file")
			asGroup(cmd).AddCommand(
				initCommand(server), statusCommand(server), backupCommand(server), usersCommand(server), checkCommand(server),
				loginsCommand(server), sessionsCommand(server), auditCommand(server), overviewCommand(server), moveCommand(config),
				clientsCommand(server, config), keysCommand(server), issuerCommand(server), versionCommand(),
			)
		},
	}
}

// asGroup makes a command that only holds others fail on a mistyped one. Cobra
// would print help and report success.
func asGroup(cmd *cobra.Command) *cobra.Command {
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	return cmd
}

// readPassword asks at a terminal, and otherwise reads one line. A password is
// never an argument, where other users of the machine could see it.
func readPassword(cmd *cobra.Command, prompts ...string) (string, error) {
	stdin := int(os.Stdin.Fd())
	if !term.IsTerminal(stdin) {
		data, err := io.ReadAll(io.LimitReader(os.Stdin, 4096))
		password := textfile.Line(data)
		if err == nil && !utf8.ValidString(password) {
			err = errors.New("the password on standard input is not UTF-8; save it as UTF-8, or type it at the prompt")
		}
		return password, err
	}
	var password string
	for i, prompt := range prompts {
		cmd.PrintErr(prompt)
		typed, err := term.ReadPassword(stdin)
		cmd.PrintErrln()
		if err != nil {
			return "", err
		}
		if i > 0 && string(typed) != password {
			return "", errors.New("the two passwords differ; nothing was changed")
		}
		password = string(typed)
	}
	return password, nil
}

// versionCommand is needed in builds by xcaddy, whose own version command prints only
// Caddy's version.
func versionCommand() *cobra.Command {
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
