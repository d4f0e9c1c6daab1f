package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/adminapi"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

// jsonGroup returns a command whose subcommands all take --json.
func jsonGroup(name, short string) *cobra.Command {
	group := asGroup(&cobra.Command{Use: name, Short: short})
	group.PersistentFlags().Bool("json", false, "Print JSON")
	return group
}

// printFetched makes a GET and prints the answer.
func printFetched[In, Out any](cmd *cobra.Command, server *adminClient, path string, request In, show func(io.Writer, Out)) error {
	var response Out
	if err := fetch(server, path, request, &response); err != nil {
		return err
	}
	return printAnswer(cmd, response, show)
}

// printPosted makes a POST and prints the answer.
func printPosted[In, Out any](cmd *cobra.Command, server *adminClient, path string, request In, show func(io.Writer, Out)) error {
	var response Out
	body, err := call(server, http.MethodPost, path, &request)
	if err == nil {
		err = json.Unmarshal(body, &response)
	}
	if err != nil {
		return err
	}
	return printAnswer(cmd, response, show)
}

// printChange makes a change and prints a line about it. The line takes the change's
// result if it has one, and otherwise its subject.
func printChange[In any](cmd *cobra.Command, server *adminClient, path string, request In, format, subject string) error {
	return printPosted(cmd, server, path, request, func(to io.Writer, answer adminapi.ChangeResponse) {
		fmt.Fprintf(to, format+"\n", cell(cmp.Or(answer.Result, subject)))
	})
}

// printList prints the first items of a list, or all of them if the limit is 0. It
// sets the paging, which is part of the query.
func printList[Query, Item any](cmd *cobra.Command, server *adminClient, path string, query *Query, paging *admin.Paging, show func(io.Writer, []Item)) error {
	limit, err := cmd.Flags().GetInt("limit")
	if err != nil || limit < 0 {
		return cmp.Or(err, errors.New("--limit cannot be negative; 0 lists all"))
	}
	items := []Item{}
	for {
		var page admin.Page[Item]
		paging.Limit = admin.MaxPageSize
		if limit > 0 {
			paging.Limit = min(limit-len(items), admin.MaxPageSize)
		}
		if err := fetch(server, path, query, &page); err != nil {
			return err
		}
		items, paging.After = append(items, page.Items...), page.Next
		if page.Next == "" || limit > 0 && len(items) >= limit {
			break
		}
	}
	err = printAnswer(cmd, items, show)
	if err == nil && paging.After != "" {
		cmd.PrintErrf("These are the first %d. Give --limit for more, or --limit 0 for all.\n", limit)
	}
	return err
}

func printAnswer[T any](cmd *cobra.Command, answer T, show func(io.Writer, T)) error {
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetEscapeHTML(false)
		return encoder.Encode(answer)
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	show(table, answer)
	return table.Flush()
}

// printRow prints one line of a table.
func printRow(to io.Writer, texts ...string) {
	for i, text := range texts {
		texts[i] = cell(text)
	}
	fmt.Fprintln(to, strings.Join(texts, "\t"))
}

// cell replaces control characters, so that text from a directory cannot control the
// terminal.
func cell(text string) string { return cmp.Or(textfile.Printable(text), "-") }

func timeCell(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.Local().Format(time.DateTime)
}
