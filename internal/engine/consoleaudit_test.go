package engine

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

func (r *rig) store(event audit.Event) {
	r.t.Helper()
	event.Time = r.now()
	r.must(r.state.store.AddEvent(r.t.Context(), event))
}

func TestTheAuditTrailIsFilteredByEachOfItsFields(t *testing.T) {
	r := newRig(t, withConsole)
	r.loggedIn("alice")
	alice, here, there := r.profile("alice").ID, netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8::1")
	r.wait(24 * time.Hour)
	for i, event := range []audit.Event{
		{Kind: audit.Login, AccountID: alice, Username: "alice", Address: here, Application: crm},
		{Kind: audit.LoginRefused, AccountID: alice, Username: `CORP\Alice`, Address: there, Application: wiki, Reason: delegate.InvalidPassword},
		{Kind: audit.LoginRefused, Username: "ALICE", Address: here, Application: "client:Notes", Reason: delegate.UnknownUser},
		{Kind: audit.UserUnlocked, AccountID: "OTHER", Username: "bob", Actor: "console:desk"},
		{Kind: audit.UserUnlocked, AccountID: alice, Username: "alice", Actor: "admin API"},
	} {
		event.Detail = strconv.Itoa(i)
		if r.store(event); i == 2 {
			r.wait(time.Hour)
		}
	}
	for _, c := range []struct {
		query admin.EventQuery
		want  string
	}{
		{admin.EventQuery{}, "43210"},
		{admin.EventQuery{User: " Alice "}, "4210"},
		{admin.EventQuery{User: alice}, "410"},
		{admin.EventQuery{User: "nobody"}, ""},
		{admin.EventQuery{User: "alice", Kind: "login_refused", Address: "198.51.100.1"}, "2"},
		{admin.EventQuery{Application: "WIKI.example.org"}, "1"},
		{admin.EventQuery{Application: crm + "/", Kind: "login"}, "0"},
		{admin.EventQuery{Application: "Notes"}, "2"},
		{admin.EventQuery{Address: "2001:DB8:0::1"}, "1"},
		{admin.EventQuery{Address: "::ffff:198.51.100.1"}, "20"},
		{admin.EventQuery{Kind: "login_refused"}, "21"},
		{admin.EventQuery{Reason: "unknown_user"}, "2"},
		{admin.EventQuery{Actor: "Desk"}, "3"},
		{admin.EventQuery{Actor: "admin API"}, "4"},
		{admin.EventQuery{Since: "30m"}, "43"},
		{admin.EventQuery{Until: "2027-03-02 10:00"}, "210"},
		{admin.EventQuery{Since: "2027-03-02T11:00:00+01:00", Until: "2027-03-03"}, "43"},
	} {
		query, got := c.query, ""
		if query.Since == "" {
			query.Since = "2027-03-02"
		}
		for query.Limit = 2; ; {
			page, err := r.Admin.Events(t.Context(), query)
			r.must(err)
			for _, event := range page.Items {
				got += event.Detail
			}
			if query.After = page.Next; page.Next == "" {
				break
			}
		}
		if got != c.want {
			t.Errorf("%+v finds %q, want %q", c.query, got, c.want)
		}
	}
	for want, query := range map[string]admin.EventQuery{
		"login_refused": {Kind: "refused"}, "invalid_password": {Reason: "wrong"}, "not an IP address": {Address: "10.0.0.0/8"},
		"not a time": {Since: "yesterday"}, "after its start": {Since: "1h", Until: "2h"},
	} {
		if _, err := r.Admin.Events(t.Context(), query); !admin.IsInvalid(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gives %v, want a word on %q", query, err, want)
		}
	}
}

func TestAnExportHoldsEveryEventOnceAndUsersTextAsText(t *testing.T) {
	r := newRig(t)
	const typed, many = "=HYPERLINK(\"x\")\n山田", admin.MaxPageSize + 50
	together(50, func(i int) bool {
		for j := i; j < many; j += 50 {
			r.store(audit.Event{Kind: audit.LoginRefused, Username: typed, Detail: "try " + strconv.Itoa(j)})
		}
		return true
	})
	export := func(format admin.Format) *bytes.Buffer {
		file, err := r.Admin.ExportEvents(t.Context(), "test", admin.EventQuery{Kind: "login_refused"}, format)
		r.must(err)
		var content bytes.Buffer
		r.must(file.Write(&content))
		return &content
	}
	var details []string
	for line := range bytes.Lines(export(admin.JSONLines).Bytes()) {
		var event admin.Event
		r.must(json.Unmarshal(line, &event))
		if details = append(details, event.Detail); event.Username != typed {
			t.Fatalf("the name is %q", event.Username)
		}
	}
	if slices.Sort(details); len(details) != many || len(slices.Compact(details)) != many {
		t.Errorf("the export has %d events, want %d different ones", len(details), many)
	}
	rows, err := csv.NewReader(export(admin.CSV)).ReadAll()
	r.must(err)
	if len(rows) != many+1 || rows[0][0] != "\uFEFFtime" || rows[1][0] != "2027-03-01T09:00:00.000Z" || rows[1][2] != "'"+typed {
		t.Errorf("the file has %d rows, and starts %q", len(rows), rows[:2])
	}
}

func TestTheOverviewCountsEachEventInItsOwnStep(t *testing.T) {
	r := newRig(t, withConsole)
	for _, kind := range []audit.Kind{audit.Login, audit.Login, audit.LoginRefused, audit.LoginUnavailable, audit.Logout} {
		r.store(audit.Event{Kind: kind})
	}
	_, err := r.sql().ExecContext(t.Context(), `UPDATE audit SET weight = 40 WHERE kind = 'login_refused'`)
	r.must(err)
	overview := func(period admin.Period) admin.Overview {
		o, err := r.Admin.Overview(t.Context(), period)
		r.must(err)
		return o
	}
	r.wait(2 * time.Hour)
	overview("day")
	r.loggedIn("alice")
	o := overview("day")
	if first, last := o.Steps[21], o.Steps[23]; first.Logins != 2 || first.Refused != 40 || first.Unavailable != 1 || last.Logins != 1 || o.Users != 1 || o.Sessions != 1 {
		t.Errorf("the overview is %+v", o)
	}
	r.wait(23 * time.Hour)
	if day, week := overview("day"), overview("week"); day.Total.Logins != 1 || day.Sessions != 0 || week.Total.Logins != 3 {
		t.Errorf("the day has %+v, and the week %+v", day.Total, week.Total)
	}
}
