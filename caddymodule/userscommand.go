package caddymodule

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

func usersCommand(server *adminClient) *cobra.Command {
	users := asGroup(&cobra.Command{Use: "users", Short: "Lists and changes users"})
	var request admin.NewUser
	action := func(name, done, short string) *cobra.Command {
		cmd := &cobra.Command{Use: name + " <user>", Short: short, Args: cobra.ExactArgs(1)}
		cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
			request.Username = args[0]
			if name == "add" || name == "passwd" {
				if request.Password, err = readPassword(cmd, "Password: ", "Password again: "); err != nil {
					return err
				}
			}
			body, err := call(server, http.MethodPost, usersPath+"/"+name, &request)
			answer := userAnswer{Result: request.Username}
			if err == nil && len(body) > 0 {
				err = json.Unmarshal(body, &answer)
			}
			if err == nil {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), done+"\n", answer.Result)
			}
			return err
		}
		users.AddCommand(cmd)
		return cmd
	}

	add := action("add", "Added %s.", "Adds a local user; the password comes from a prompt or standard input")
	add.Flags().StringVar(&request.FullName, "name", "", "Full name")
	add.Flags().StringVar(&request.Email, "email", "", "Email address")
	add.Flags().StringSliceVar(&request.Roles, "role", nil, "Role; repeat the flag, or separate roles with commas")
	add.Flags().BoolVar(&request.Administrator, "admin", false, "Make the user an administrator")
	action("passwd", "Changed the password of %s and ended their sessions.", "Sets a local user's password, from a prompt or standard input")
	action("disable", "Disabled %s and ended their sessions.", "Ends a user's sessions and refuses their logins")
	action("enable", "Enabled %s.", "Lets a disabled user log in again")
	action("unlock", "Unlocked %s.", "Forgets a user's wrong passwords and codes")
	action("reset-factors", "Removed the second factors of %s and ended their sessions.", "Removes a user's second factors, so that they enrol again")
	action("enrolment-link", "%s", "Prints a link, good for three days and one use, with which a user enrols a first factor")
	action("approve-phone", "Approved %s.", "Accepts the changed phone number that a user's backend gives")
	action("delete", "Deleted %s.", "Deletes a user with their factors, sessions and tokens")
	users.AddCommand(listCommand(server))
	return users
}

func listCommand(server *adminClient) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "Lists local users, and the others who have logged in", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "Print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		body, err := call[struct{}](server, http.MethodGet, usersPath, nil)
		if err != nil {
			return err
		}
		if *asJSON {
			_, err = cmd.OutOrStdout().Write(body)
			return err
		}
		var users []admin.User
		if err := json.Unmarshal(body, &users); err != nil {
			return err
		}
		return printUsers(cmd.OutOrStdout(), users)
	}
	return cmd
}

func printUsers(to io.Writer, users []admin.User) error {
	table := tabwriter.NewWriter(to, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "USER\tBACKEND\tSTATE\tFACTORS\tLAST LOGIN\tNAME\tEMAIL\tROLES")
	for _, u := range users {
		state, lastLogin := "enabled", "never"
		if u.Disabled {
			state = "disabled"
		}
		if u.Administrator {
			state += ", administrator"
		}
		if !u.LastLogin.IsZero() {
			lastLogin = u.LastLogin.Local().Format(time.DateTime)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%s\t%s\t%s\t%s\n", cell(u.Username), u.Backend, state, u.Factors, lastLogin,
			cell(u.FullName), cell(u.Email), cell(strings.Join(u.Roles, ", ")))
	}
	return table.Flush()
}

// cell keeps a directory's text from driving the terminal.
func cell(text string) string {
	return cmp.Or(strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return '?'
		}
		return r
	}, text), "-")
}
