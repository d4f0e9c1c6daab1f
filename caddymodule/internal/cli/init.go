package cli

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"os"
	"time"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/wizard"
)

func initCommand(server *adminClient) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Tries a directory and writes a Caddyfile that protects one application",
		Long: `
Asks for what the flags leave out, tries the directory, shows what it found, and
writes a Caddyfile with no secret in it. It needs no running server.

The service account's password comes from --password-file, the variable
LDAP_PASSWORD, a prompt or standard input. The Caddyfile reads it from that file,
or else from that variable.`,
		Example: `  gatehouse auth init
  gatehouse auth init --directory ldaps://dc1.corp.example.com --ca-file ca.cer \
      --bind-dn svc-proxy@corp.example.com --site wiki.example.com --upstream localhost:3000`,
		Args: cobra.NoArgs,
	}
	var a wizard.Answers
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&a.Directory, "directory", nil, "URL or host of a directory server; repeat it for replicas")
	flags.StringVar(&a.BindDN, "bind-dn", "", "Service account, as name@domain or a DN")
	flags.StringVar(&a.PasswordFile, "password-file", "", "File that holds its password")
	flags.StringVar(&a.CAFile, "ca-file", "", "Certificate of the authority that signed the directory's")
	flags.StringVar(&a.TLSServerName, "tls-server-name", "", "Name in the directory's certificate, if not the URL's")
	flags.BoolVar(&a.StartTLS, "start-tls", false, "Encrypt ldap:// even to this machine; to others it always is")
	flags.StringVar(&a.BaseDN, "base-dn", "", "Where the users are (default: ask the directory)")
	flags.StringVar(&a.SampleUser, "user", "", "User whose groups to show (default: one of the first)")
	flags.StringVar(&a.Site, "site", "", "Address that people will open")
	flags.StringVar(&a.Upstream, "upstream", "", "Where the application listens")
	flags.StringVar(&a.SecondFactor, "second-factor", "", "totp or none (default: totp)")
	flags.StringVar(&a.LoginSite, "login-site", "", "Address for single sign-on, the issuer and the console")
	flags.StringVar(&a.Admin, "admin", "", "User, or DN of a group, who may use the console")
	flags.BoolVar(&a.LocalCerts, "local-certs", false, "Take the sites' certificates from Caddy's own authority")
	flags.StringVarP(&a.Output, "output", "o", "", "File to write (default: that of --config, or Caddyfile)")
	flags.BoolVar(&a.Force, "force", false, "Replace the file if it exists")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		a.Output = cmp.Or(a.Output, server.config)
		setup := wizard.Wizard{
			Answers: a, Prompter: prompter{cmd, bufio.NewReader(os.Stdin)}, Out: cmd.OutOrStdout(), Program: os.Args[0], Now: time.Now,
			Adapt: func(caddyfile []byte) error {
				_, _, err := caddyconfig.GetAdapter("caddyfile").Adapt(caddyfile, nil)
				return err
			},
		}
		return setup.Run(cmd.Context())
	}
	return cmd
}

// prompter asks at the terminal, which hands over one line at a time, so its
// buffer never holds a password that was typed ahead.
type prompter struct {
	cmd   *cobra.Command
	lines *bufio.Reader
}

func (prompter) Interactive() bool { return term.IsTerminal(int(os.Stdin.Fd())) }

func (p prompter) Line(prompt string) (string, error) {
	p.cmd.PrintErr(prompt)
	line, err := p.lines.ReadString('\n')
	if errors.Is(err, io.EOF) {
		p.cmd.PrintErrln()
		err = errors.New("the input ended; nothing was written")
	}
	return line, err
}

func (p prompter) Password(prompt string) (string, error) { return readPassword(p.cmd, prompt) }
