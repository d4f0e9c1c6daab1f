package admin

import (
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

func TestWhatASpreadsheetWouldComputeIsMarkedAsText(t *testing.T) {
	for typed, want := range map[string]string{
		"": "", "alice": "alice", "山田": "山田", "a-b=c": "a-b=c", "mark": "mark", "https://wiki.example.org": "https://wiki.example.org",
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@SUM(A1)": "'@SUM(A1)", "＝1": "'＝1", " =1": "' =1", "\t=1": "'\t'=1", "'quoted": "''quoted",
		"007": "'007", "1e5": "'1e5", "TRUE": "'TRUE", "mar1": "'mar1", "a;=1+1": "a;'=1+1", "a\n\"=1": "a\n'\"=1", "a,@x; -y": "a,'@x;' -y",
	} {
		if got := asText(typed); got != want {
			t.Errorf("%q becomes %q, want %q", typed, got, want)
		}
	}
}

func TestALengthOfTimeIsReadAsItIsWritten(t *testing.T) {
	for _, text := range []string{"", "forever", "1s", "1m30s", "10m", "1h", "10h", "1h30m", "25h", "30d"} {
		if length, err := ParseLength(text); err != nil || FormatLength(length) != text {
			t.Errorf("%q is read as %v (%v), which is written %q", text, length, err, FormatLength(length))
		}
	}
	if length, _ := ParseLength(" 2 D"); length != 48*time.Hour {
		t.Errorf("two days are %v", length)
	}
	for _, text := range []string{"-1h", "5", "d", "999999d", "soon"} {
		if _, err := ParseLength(text); !IsInvalid(err) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestEveryKindOfEventCanBeSearchedFor(t *testing.T) {
	declaration := regexp.MustCompile(`(?:\bKind += |\.report\.audit\(r, |Event\{Kind: )"([a-z_]+)"`)
	sources, found := os.DirFS("../.."), 0
	for _, pattern := range []string{"internal/*/*.go", "internal/*/*/*.go", "oauth/*.go"} {
		names, _ := fs.Glob(sources, pattern) // the patterns are valid
		for _, name := range slices.DeleteFunc(names, func(name string) bool { return strings.HasSuffix(name, "_test.go") }) {
			text, err := fs.ReadFile(sources, name)
			if err != nil {
				t.Fatal(err)
			}
			for _, match := range declaration.FindAllSubmatch(text, -1) {
				if found++; !slices.Contains(audit.Kinds(), audit.Kind(match[1])) {
					t.Errorf("%s has the event %s; add it to audit.Kinds", name, match[1])
				}
			}
		}
	}
	if found < 30 {
		t.Errorf("only %d declarations were found", found)
	}
}
