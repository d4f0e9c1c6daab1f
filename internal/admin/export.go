package admin

import (
	"bufio"
	"context"
	"encoding/csv"
	"encoding/json"
	"io"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// Format is a form in which events are exported.
type Format string

// The formats.
const (
	JSONLines Format = "jsonl"
	CSV       Format = "csv"
)

// Export is a file that is ready to be written.
type Export struct {
	Filename, ContentType string

	// Write reads a page at a time, so it holds neither much memory nor the store.
	Write func(io.Writer) error
}

// ExportEvents prepares all the events of a query, the latest first.
func (ac *Actions) ExportEvents(ctx context.Context, actor string, query EventQuery, format Format) (Export, error) {
	query.Paging = Paging{}
	search, err := ac.eventSearch(ctx, query)
	if err != nil {
		return Export{}, err
	}
	export := Export{Filename: "audit-" + ac.Now().UTC().Format("20060102-150405") + "." + string(format)}
	var header string
	var writerTo func(io.Writer) func(Event) error
	switch format {
	case JSONLines:
		export.ContentType, writerTo = "application/jsonl", jsonLinesWriter
	case CSV:
		export.ContentType, writerTo, header = "text/csv; charset=utf-8", csvWriter, csvHeader
	default:
		return Export{}, invalid("The format must be jsonl or csv.")
	}
	filters, _ := json.Marshal(query) // it holds only text
	ac.record(ctx, actor, audit.Event{Kind: audit.EventsExported, Detail: string(format) + " " + string(filters)})
	export.Write = func(to io.Writer) error {
		buffer := bufio.NewWriterSize(to, 64<<10)
		_, err := buffer.WriteString(header)
		if err == nil {
			err = ac.eachEvent(ctx, search, writerTo(buffer))
		}
		if err != nil {
			return err
		}
		return buffer.Flush()
	}
	return export, nil
}

func (ac *Actions) eachEvent(ctx context.Context, search audit.Search, use func(Event) error) error {
	for search.Limit = MaxPageSize; ; {
		entries, err := ac.Store.SearchEvents(ctx, search)
		if err != nil || len(entries) == 0 {
			return err
		}
		for _, entry := range entries {
			if err := use(eventOf(entry)); err != nil {
				return err
			}
		}
		search.Before = entries[len(entries)-1].Position
	}
}

func jsonLinesWriter(to io.Writer) func(Event) error {
	encoder := json.NewEncoder(to)
	return func(e Event) error { return encoder.Encode(e) }
}

// csvHeader starts with the mark without which Excel does not take a file for UTF-8.
const csvHeader = "\uFEFFtime,event,user,account_id,backend,address,application,actor,reason,detail\r\n"

func csvWriter(to io.Writer) func(Event) error {
	// The wrapper stops csv from reusing our buffer, which it would flush at every row.
	rows := csv.NewWriter(struct{ io.Writer }{to})
	rows.UseCRLF = true
	return func(e Event) error {
		address, _ := e.Address.MarshalText() // never fails
		if err := rows.Write([]string{
			e.Time.Format("2006-01-02T15:04:05.000Z07:00"), string(e.Kind), asText(e.Username), e.AccountID, asText(e.Backend),
			string(address), asText(e.Application), asText(e.Actor), string(e.Reason), asText(e.Detail),
		}); err != nil {
			return err
		}
		rows.Flush()
		return rows.Error()
	}
}

var (
	// A spreadsheet that splits at semicolons or tabs ignores our quotes, and so
	// finds the start of a cell inside one.
	laterFormula = regexp.MustCompile(`([;,\t\r\n])([\s"]*[-=+@＝＋－＠])`)

	// These start with a letter and are still taken for a value.
	wordValue = regexp.MustCompile(`(?i)^(true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ .]?[0-9][-/ ,0-9]*)$`)
)

// asText puts an apostrophe before whatever a spreadsheet could take for a formula,
// a number or a date.
func asText(text string) string {
	if strings.ContainsAny(text, ";,\t\r\n") {
		text = laterFormula.ReplaceAllString(text, "$1'$2")
	}
	if first, _ := utf8.DecodeRuneInString(text); text != "" && (!unicode.IsLetter(first) || wordValue.MatchString(text)) {
		return "'" + text
	}
	return text
}
