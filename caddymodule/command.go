package caddymodule

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"unicode/utf8"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gatehouse-auth/gatehouse/internal/textfile"
)

// authCommands make the subcommands.
var authCommands = []func(*adminClient) *cobra.Command{initCommand, statusCommand, backupCommand, usersCommand, checkCommand, loginsCommand}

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

// adminClient reaches the running server.
type adminClient struct{ address, config, adapter string }

// call sends a request, which may be nil, and returns the body of the response.
func call[T any](c *adminClient, method, path string, request *T) ([]byte, error) {
	response, err := send(c, method, path, request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	return io.ReadAll(response.Body)
}

// send is [call] for a response that may be too long to hold.
func send[T any](c *adminClient, method, path string, request *T) (*http.Response, error) {
	address, err := c.endpoint(packagedSocket)
	if err != nil {
		return nil, err
	}
	var body io.Reader
	if request != nil {
		encoded, err := json.Marshal(request)
		if err != nil {
			return nil, err
		}
		body = bytes.NewReader(encoded)
	}
	response, err := caddycmd.AdminAPIRequest(address, method, path, nil, body)
	if err != nil {
		return nil, explainFailure(address, err)
	}
	return response, nil
}

// explainFailure digs our own message out of Caddy's, which quotes the response.
func explainFailure(address string, err error) error {
	var reply struct {
		Error string `json:"error"`
	}
	if i := strings.IndexByte(err.Error(), '{'); i >= 0 && json.Unmarshal([]byte(err.Error()[i:]), &reply) == nil && reply.Error != "" {
		return errors.New(reply.Error)
	}
	return fmt.Errorf("%w\nIs the server running, with its admin endpoint at %s? If it is elsewhere, give --address or --config", err, address)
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
