package cli

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

func sessionsCommand(server *adminClient) *cobra.Command {
	var query admin.SessionQuery
	list := &cobra.Command{Use: "list", Short: "Lists sessions and tokens, the latest first", Args: cobra.NoArgs}
	list.Flags().StringVar(&query.User, "user", "", "Only this user's")
	list.Flags().StringVar(&query.Kind, "kind", "", "Only those of one kind: browser or token")
	list.Flags().Int("limit", 0, "The most to list (default all)")
	list.RunE = func(cmd *cobra.Command, _ []string) error {
		return printList(cmd, server, adminapi.SessionsPath, &query, &query.Paging, printSessions)
	}
	sessions := jsonGroup("sessions", "Lists and ends sessions and tokens")
	sessions.AddCommand(list, &cobra.Command{
		Use: "end <id>", Aliases: []string{"revoke"}, Short: "Ends one session or token; `users end-sessions` ends all of a user's", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return printChange(cmd, server, adminapi.SessionsPath+"/end", adminapi.SessionRequest{ID: args[0]}, "Ended %s.", args[0])
		},
	}, &cobra.Command{
		Use: "end-all", Short: "Ends every user's sessions and tokens, personal access tokens too", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return printChange(cmd, server, adminapi.SessionsPath+"/end-all", struct{}{}, "Ended %s sessions and tokens.", "everyone's")
		},
	})
	return sessions
}

func printSessions(to io.Writer, sessions []admin.Session) {
	printRow(to, "ID", "USER", "KIND", "NAME", "ADDRESS", "STARTED", "LAST USED", "ENDS BY")
	for _, s := range sessions {
		printRow(to, s.ID, s.Username, s.Kind, s.Name, addressCell(s.Address), timeCell(s.Started), timeCell(s.LastUsed), timeCell(s.Expires))
	}
}

func addressCell(address netip.Addr) string {
	text, _ := address.MarshalText() // never fails
	return string(text)
}

func auditCommand(server *adminClient) *cobra.Command {
	var request adminapi.ExportRequest
	query := &request.EventQuery
	group := asGroup(&cobra.Command{
		Use: "audit", Short: "Searches and exports the audit trail",
		Example: "  gatehouse auth audit list --user alice --since 24h\n  gatehouse auth audit export --format csv --since 2027-03-01 --until 2027-04-01 > march.csv",
	})
	flags := group.PersistentFlags()
	flags.StringVar(&query.User, "user", "", "A user's name, or their account's id")
	flags.StringVar(&query.Application, "application", "", "An application's host or origin, or a client's id")
	flags.StringVar(&query.Address, "ip", "", "The visitor's IP address")
	flags.StringVar(&query.Kind, "event", "", "An event, such as login_refused")
	flags.StringVar(&query.Reason, "reason", "", "A reason, such as invalid_password")
	flags.StringVar(&query.Actor, "by", "", "Who made the change: a user of the console, or \"admin API\"")
	flags.StringVar(&query.Since, "since", "", "From this local date or time, or from this long ago, as in 24h or 7d")
	flags.StringVar(&query.Until, "until", "", "Up to, and not including, such a time")

	list := &cobra.Command{Use: "list", Short: "Lists events, the latest first", Args: cobra.NoArgs}
	list.Flags().Bool("json", false, "Print JSON")
	list.Flags().Int("limit", 50, "The most to list; 0 lists all")
	list.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := fixTimes(query); err != nil {
			return err
		}
		return printList(cmd, server, adminapi.AuditPath, query, &query.Paging, printEvents)
	}
	export := &cobra.Command{Use: "export", Short: "Writes all the events that match to standard output", Args: cobra.NoArgs}
	export.Flags().StringVar((*string)(&request.Format), "format", string(admin.JSONLines), "jsonl, or csv for a spreadsheet")
	export.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := fixTimes(query); err != nil {
			return err
		}
		return downloadEvents(server, request, cmd.OutOrStdout())
	}
	group.AddCommand(list, export)
	return group
}

// fixTimes converts a query's times to absolute ones, reading them in the local zone,
// which the tables use too.
func fixTimes(query *admin.EventQuery) error {
	for _, text := range []*string{&query.Since, &query.Until} {
		t, err := admin.ParseTime(*text, time.Now(), time.Local)
		if err != nil {
			return err
		} else if !t.IsZero() {
			*text = t.Format(time.RFC3339Nano)
		}
	}
	return nil
}

func downloadEvents(server *adminClient, request adminapi.ExportRequest, to io.Writer) error {
	response, err := send(server, http.MethodPost, adminapi.AuditPath+"/export", &request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err := io.Copy(to, response.Body); err != nil {
		return fmt.Errorf("the export is not whole: %w", err)
	}
	return nil
}

func printEvents(to io.Writer, events []admin.Event) {
	printRow(to, "TIME", "EVENT", "USER", "APPLICATION", "ADDRESS", "BY", "REASON", "DETAIL")
	for _, e := range events {
		printRow(to, timeCell(e.Time), string(e.Kind), e.Username, e.Application, addressCell(e.Address), e.Actor, string(e.Reason), e.Detail)
	}
}

func overviewCommand(server *adminClient) *cobra.Command {
	var request adminapi.OverviewRequest
	cmd := &cobra.Command{Use: "overview", Short: "Counts users, sessions, and logins and failures over time", Args: cobra.NoArgs}
	cmd.Flags().Bool("json", false, "Print JSON")
	cmd.Flags().StringVar((*string)(&request.Period), "period", "day", "How far back to count: day, week or month")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return printFetched(cmd, server, adminapi.OverviewPath, request, printOverview)
	}
	return cmd
}

func printOverview(to io.Writer, o admin.Overview) {
	logins := "enabled"
	if o.Logins.Disabled {
		logins = "disabled, except for administrators"
	}
	fmt.Fprintf(to, "Health:\t%s\nLogins:\t%s\nUsers:\t%d\nSessions:\t%d\n\n", o.Health.Condition, logins, o.Users, o.Sessions)
	printRow(to, "FROM", "LOGINS", "REFUSED", "NOT CHECKED")
	row := func(name string, t audit.Tally) {
		printRow(to, name, strconv.Itoa(t.Logins), strconv.Itoa(t.Refused), strconv.Itoa(t.Unavailable))
	}
	for _, step := range o.Steps {
		row(timeCell(step.From), step)
	}
	row("Total", o.Total)
}
