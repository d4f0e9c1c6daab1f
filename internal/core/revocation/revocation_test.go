package revocation

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestTheSecurityPageShowsTheTable(t *testing.T) {
	want := "| Credential | " + strings.Join(Events[:], " | ") + " |\n" + strings.Repeat("|---", len(Events)+1) + "|\n"
	for _, row := range Table {
		want += "| " + string(row.Credential)
		for event, fate := range row.Fates {
			if fate == "" {
				t.Errorf("the fate of %q at %q is undecided", row.Credential, Events[event])
			}
			want += " | " + string(fate)
		}
		want += " |\n"
	}
	page, err := os.ReadFile("../../../docs/security.md")
	if err != nil || !strings.Contains(string(page), want+"\n") {
		t.Errorf("docs/security.md (%v) should hold:\n%s", err, want)
	}
}

// Each table, cookie and one-time value is a credential with a row, or is harmless for a reason.
var (
	kept = map[string]Credential{
		"table sessions": SessionCookie, "table session_cookies": SessionCookie, "cookie session": SessionCookie,
		"table session_places": SessionCookie, "table personal_tokens": PersonalToken,
		"table one_time": UnfinishedLogin, "value login": UnfinishedLogin, "cookie login": UnfinishedLogin, "value ticket": Ticket,
		"table grants": OfflineGrant, "table tokens": SessionGrant,
		"table trusted_browsers": TrustedBrowser, "cookie trust": TrustedBrowser, "cookie browser": KnownBrowser,
		"table enrolment_links": EnrolmentLink, "value invitation": EnrolmentLink,
		"table outage_passwords": OutageHash, "table factors": Factors, "table recovery_codes": Factors,
	}
	harmless = map[string]string{
		"table accounts": "it is what the events are about", "table local_users": "it is a backend",
		"table settings": "nobody's", "table issuer_keys": "nobody's", "table script_entries": "nobody's", "table leases": "nobody's",
		"table clients": "a client is no user", "table failures": "it only closes doors", "table audit": "a record",
		"table logouts": "it only closes doors", "table consents": "it needs a session",
		"table issuer_values":   "an approved device's code stands on a session",
		"table provider_logins": "its refresh token only re-checks the sessions that name it",
		"value setup":           "it belongs to no account, and ends with the first administrator",
		"cookie bind":           "it needs a ticket", "cookie codes": "it is sealed for one session", "cookie probe": "it holds nothing",
		"cookie trip": "it comes before any proof", "cookie flow": "it comes before any proof",
	}
)

func TestEveryKindOfCredentialHasARow(t *testing.T) {
	patterns := map[string]*regexp.Regexp{
		"table":  regexp.MustCompile(`CREATE TABLE (\w+)`),
		"cookie": regexp.MustCompile(`\b(?:site\.)?Cookie += "(\w+)"`),
		"value":  regexp.MustCompile(`\bPurpose += "(\w+)"`),
	}
	found := map[string]bool{}
	source := os.DirFS("../..")
	err := fs.WalkDir(source, ".", func(path string, _ fs.DirEntry, err error) error {
		isGo := filepath.Ext(path) == ".go" && !strings.HasSuffix(path, "_test.go")
		if err != nil || !isGo && !strings.HasPrefix(path, "store/migrations/") {
			return err
		}
		text, err := fs.ReadFile(source, path)
		for kind, pattern := range patterns {
			if kind == "table" && isGo || kind == "value" && !strings.HasPrefix(path, "core/onetime/") {
				continue
			}
			for _, match := range pattern.FindAllSubmatch(text, -1) {
				found[kind+" "+string(match[1])] = true
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for name := range found {
		hasRow := slices.ContainsFunc(Table, func(row Row) bool { return row.Credential == kept[name] })
		if !hasRow && harmless[name] == "" {
			t.Errorf("the %s has no row in the table; add one, or say here why it opens nothing", name)
		}
	}
	if len(found) != len(kept)+len(harmless) {
		t.Errorf("found %d kinds in the source, and %d are listed here", len(found), len(kept)+len(harmless))
	}
}
