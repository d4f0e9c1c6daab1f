package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

// userActionTexts are each action's help, and what is printed after it.
var userActionTexts = map[admin.UserAction][2]string{
	admin.DisableUser:           {"Ends a user's sessions and refuses their logins, whatever their backend says", "Disabled %s and ended their sessions."},
	admin.EnableUser:            {"Lets a disabled user log in again", "Enabled %s."},
	admin.UnlockUser:            {"Forgets a user's wrong passwords and codes", "Unlocked %s."},
	admin.ResetUserFactors:      {"Removes a user's second factors, so that they enrol again", "Removed the second factors of %s and ended their sessions."},
	admin.EndUserSessions:       {"Ends all of a user's sessions and tokens", "Ended the sessions and tokens of %s."},
	admin.IssueEnrolmentLink:    {"Prints a link, good for three days and one use, with which a user enrols a factor", "%s"},
	admin.WithdrawEnrolmentLink: {"Ends a user's enrolment link", "No enrolment link works for %s any more."},
	admin.DeleteUser:            {"Deletes a user with their factors, sessions and tokens", "Deleted %s."},
}

func usersCommand(server *adminClient) *cobra.Command {
	users := jsonGroup("users", "Lists and changes users")
	users.Long = "Lists and changes users. A user is given by the name that applications receive, or by their account's id."
	users.Example = "  gatehouse auth users show alice            # why can't she log in?\n  gatehouse auth users reset-factors bob     # he lost his phone"
	for action, text := range userActionTexts {
		users.AddCommand(userCommand(string(action), text[0], func(cmd *cobra.Command, user adminapi.UserRequest) error {
			return printChange(cmd, server, adminapi.UsersPath+"/"+string(action), user, text[1], user.Username)
		}))
	}
	users.AddCommand(listUsersCommand(server), addUserCommand(server), editUserCommand(server), approvePhoneCommand(server), listLinksCommand(server),
		userCommand("show", "Prints all that is known of a user, and what keeps them from logging in", func(cmd *cobra.Command, user adminapi.UserRequest) error {
			return printFetched(cmd, server, adminapi.UsersPath+"/show", user, printProfile)
		}),
		userCommand("passwd", "Sets a local user's password, from a prompt or standard input", func(cmd *cobra.Command, user adminapi.UserRequest) error {
			password, err := readPassword(cmd, "Password: ", "Password again: ")
			if err != nil {
				return err
			}
			return printChange(cmd, server, adminapi.UsersPath+"/passwd", adminapi.PasswordRequest{UserRequest: user, Password: password}, "Changed the password of %s and ended their sessions.", user.Username)
		}),
		&cobra.Command{
			Use: "revoke-client <user> <client id>", Short: "Ends the tokens that a client holds for a user, and forgets their consent", Args: cobra.ExactArgs(2),
			RunE: func(cmd *cobra.Command, args []string) error {
				request := adminapi.RevocationRequest{UserRequest: adminapi.UserRequest{Username: args[0]}, ClientRequest: adminapi.ClientRequest{ID: args[1]}}
				return printChange(cmd, server, adminapi.UsersPath+"/revoke-client", request, "Revoked %s.", args[1])
			},
		})
	return users
}

func userCommand(name, short string, run func(*cobra.Command, adminapi.UserRequest) error) *cobra.Command {
	return &cobra.Command{
		Use: name + " <user>", Short: short, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return run(cmd, adminapi.UserRequest{Username: args[0]})
		},
	}
}

func detailFlags(cmd *cobra.Command, user *admin.NewUser) *cobra.Command {
	cmd.Flags().StringVar(&user.FullName, "name", "", "Full name")
	cmd.Flags().StringVar(&user.Email, "email", "", "Email address")
	cmd.Flags().StringSliceVar(&user.Roles, "role", nil, "Role; repeat the flag, or separate roles with commas")
	cmd.Flags().BoolVar(&user.Administrator, "admin", false, "Make the user an administrator")
	return cmd
}

func addUserCommand(server *adminClient) *cobra.Command {
	var request admin.NewUser
	cmd := userCommand("add", "Adds a local user; the password comes from a prompt or standard input", func(cmd *cobra.Command, user adminapi.UserRequest) (err error) {
		request.Username = user.Username
		request.Password, err = readPassword(cmd, "Password: ", "Password again: ")
		if err != nil {
			return err
		}
		return printChange(cmd, server, adminapi.UsersPath+"/add", request, "Added %s.", user.Username)
	})
	cmd.Example = `  gatehouse auth users add alice --name "Alice Example" --role staff`
	return detailFlags(cmd, &request)
}

func editUserCommand(server *adminClient) *cobra.Command {
	var typed admin.NewUser
	cmd := userCommand("edit", "Changes those details of a local user that the flags name", func(cmd *cobra.Command, user adminapi.UserRequest) error {
		edit := admin.UserEdit{
			FullName: ifGiven(cmd, "name", typed.FullName), Email: ifGiven(cmd, "email", typed.Email),
			Roles: ifGiven(cmd, "role", append([]string{}, typed.Roles...)), Administrator: ifGiven(cmd, "admin", typed.Administrator),
		}
		if edit == (admin.UserEdit{}) {
			return errors.New("say what to change, with --name, --email, --role or --admin")
		}
		edit.Username = user.Username
		return printChange(cmd, server, adminapi.UsersPath+"/edit", edit, "Changed %s.", user.Username)
	})
	cmd.Example = "  gatehouse auth users edit alice --role staff,ops    # in place of her roles\n  gatehouse auth users edit alice --admin=false --email \"\""
	return detailFlags(cmd, &typed)
}

func ifGiven[T any](cmd *cobra.Command, flag string, value T) *T {
	if !cmd.Flags().Changed(flag) {
		return nil
	}
	return &value
}

func listUsersCommand(server *adminClient) *cobra.Command {
	var query admin.UserQuery
	cmd := &cobra.Command{Use: "list [<word>...]", Short: "Lists local users and those who have logged in, or searches their names and addresses"}
	cmd.Flags().StringVar(&query.Backend, "backend", "", "Only this backend's users")
	cmd.Flags().StringVar((*string)(&query.State), "state", "", "Only the disabled, or the former, whose name has passed to another account")
	cmd.Flags().Int("limit", 0, "The most to list (default all)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		query.Text = strings.Join(args, " ")
		return printList(cmd, server, adminapi.UsersPath, &query, &query.Paging, printUsers)
	}
	return cmd
}

func printUsers(to io.Writer, users []admin.User) {
	printRow(to, "USER", "BACKEND", "STATE", "FACTORS", "LAST LOGIN", "LAST FAILURE", "NAME", "EMAIL", "ROLES")
	for _, u := range users {
		printRow(to, u.Username, u.Backend, userState(u), strconv.Itoa(u.Factors), timeCell(u.LastLogin), lastFailure(u), u.FullName, u.Email, strings.Join(u.Roles, ", "))
	}
}

func userState(u admin.User) string {
	state := "enabled"
	if u.Former {
		state = "former, id " + u.ID
	} else if u.Disabled {
		state = "disabled"
	}
	return strings.Join(append([]string{state}, u.Grants...), ", ")
}

func lastFailure(u admin.User) string {
	return strings.TrimSpace(timeCell(u.LastFailure) + " " + string(u.FailureReason))
}

func printProfile(to io.Writer, p admin.Profile) {
	for _, obstacle := range p.Obstacles {
		line := obstacle.Problem + " " + obstacle.Advice
		if obstacle.Remedy != "" {
			line += fmt.Sprintf(" (auth users %s)", obstacle.Remedy)
		}
		printRow(to, "Cannot log in:", line)
	}
	if last := p.LastRefusal; last != nil {
		printRow(to, "Last try:", strings.TrimSpace(admin.Explain(last.Reason)+" "+last.Detail))
	}
	for _, fact := range [][2]string{
		{"User", p.Username}, {"Account", p.ID}, {"Type", p.Type}, {"Backend", p.Backend}, {"State", userState(p.User)},
		{"Name", p.FullName}, {"Email", p.Email}, {"Comment", p.Comment}, {"Roles", strings.Join(p.Roles, ", ")},
		{"Last login", timeCell(p.LastLogin)}, {"Last failure", lastFailure(p.User)},
	} {
		printRow(to, fact[0]+":", fact[1])
	}
	for _, name := range slices.Sorted(maps.Keys(p.Attributes)) {
		printRow(to, "Attribute:", name+" = "+strings.Join(p.Attributes[name], ", "))
	}
	for _, factor := range p.Enrolled {
		printRow(to, "Factor:", fmt.Sprintf("%s (%s)", factor.Name, factor.Method))
	}
	if p.NewPhone != "" {
		printRow(to, "New phone:", numberChange(p))
	}
	if p.Link != nil {
		printRow(to, "Enrolment link:", "works until "+timeCell(p.Link.Expires))
	}
	printRow(to, "Recovery codes:", strconv.Itoa(p.RecoveryCodes))
	for _, application := range p.Applications {
		if application.Refusal == "" {
			printRow(to, "May open:", string(application.Origin))
		} else {
			printRow(to, "May not open:", string(application.Origin)+": "+application.Refusal)
		}
	}
	for _, consent := range p.Consents {
		printRow(to, "Client:", fmt.Sprintf("%s (%s): %s", consent.Name, consent.ClientID, strings.Join(consent.Scopes, " ")))
	}
	if len(p.Sessions) > 0 {
		fmt.Fprintln(to)
		printSessions(to, p.Sessions)
	}
	if len(p.Events) > 0 {
		fmt.Fprintln(to)
		printEvents(to, p.Events)
	}
}

func approvePhoneCommand(server *adminClient) *cobra.Command {
	cmd := &cobra.Command{
		Use: "approve-phone <user> [<number>]", Args: cobra.RangeArgs(1, 2),
		Short: "Accepts the changed phone number that a user's backend gives; with a number, only if it is that one",
	}
	yes := cmd.Flags().Bool("yes", false, "Do not ask first")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		request := adminapi.ApprovalRequest{UserRequest: adminapi.UserRequest{Username: args[0]}}
		if len(args) == 2 {
			request.Number = args[1]
			if strings.TrimSpace(request.Number) == "" {
				// A script's unset variable must not approve whatever is waiting.
				return errors.New("the number is empty; give the one to approve, or leave it out")
			}
		} else if !*yes && term.IsTerminal(int(os.Stdin.Fd())) {
			request.Number, err = askAboutNumber(cmd, server, request.UserRequest)
			if err != nil {
				return err
			}
		}
		return printChange(cmd, server, adminapi.UsersPath+"/"+string(admin.ApproveUserPhone), request, "Approved %s.", request.Username)
	}
	return cmd
}

// askAboutNumber returns the number that the operator has seen and agreed to.
func askAboutNumber(cmd *cobra.Command, server *adminClient, user adminapi.UserRequest) (string, error) {
	var p admin.Profile
	if err := fetch(server, adminapi.UsersPath+"/show", user, &p); err != nil || p.NewPhone == "" {
		return "none", err // which fits no number, so the server says why there is none
	}
	cmd.PrintErrf("Text the codes of %s to %s? [y/N]: ", cell(p.Username), numberChange(p))
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n') // no answer is a no
	answer = strings.ToLower(strings.TrimSpace(answer))
	if answer != "y" && answer != "yes" {
		return "", errors.New("nothing was approved")
	}
	return p.NewPhone, nil
}

func numberChange(p admin.Profile) string {
	if p.OldPhone == "" {
		return p.NewPhone
	}
	return p.NewPhone + ", in place of " + p.OldPhone
}

func listLinksCommand(server *adminClient) *cobra.Command {
	return &cobra.Command{
		Use: "links", Short: "Lists the enrolment links that still work", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return printFetched(cmd, server, adminapi.LinksPath, struct{}{}, func(to io.Writer, links []admin.Link) {
				printRow(to, "USER", "ISSUED BY", "EXPIRES")
				for _, link := range links {
					printRow(to, link.Username, link.IssuedBy, timeCell(link.Expires))
				}
			})
		},
	}
}
