package caddymodule

import (
	"errors"
	"io"
	"os"
	"unicode/utf8"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

// authCommands make the subcommands.
var authCommands = []func(*adminClient) *cobra.Command{
	initCommand, statusCommand, backupCommand, usersCommand, checkCommand, loginsCommand,
	sessionsCommand, auditCommand, overviewCommand, moveCommand, clientsCommand, keysCommand, issuerCommand, versionCommand,
}

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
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
			for _, command := range authCommands {
				asGroup(cmd).AddCommand(command(server))
			}
		},
	})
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
