package engine

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// releasedTemplates are those of the first release, as an operator would have copied
// them. They are never edited.
const releasedTemplates = "testdata/released-templates"

func TestReleasedTemplatesKeepWorking(t *testing.T) {
	t.Parallel()
	for name, replaces := range map[string]func(file string) bool{
		"the whole set":               func(string) bool { return true },
		"the pages in today's layout": func(file string) bool { return file != "layout.html" },
		"the layout on today's pages": func(file string) bool { return file == "layout.html" },
	} {
		t.Run(name, func(t *testing.T) {
			tr := takeTour(t, messages.From(t.Context()), copyReleasedTemplates(t, replaces))
			if log := tr.logged(); strings.Contains(log, "replacement template failed") {
				t.Errorf("a built-in page stood in:\n%s", log)
			}
			var shown []string
			for _, response := range tr.shown {
				shown = append(shown, response.texts(t)...)
			}
			// Each comes from a kind of field or function that a template is given.
			for _, want := range []string{
				"That name and password were not accepted.", "Your other sessions have ended.", "Page not found",
				"Trust this browser for 30 days", "Get a code by text", "Add an authenticator app", "We could not text you a code.",
				"End the session of Firefox on Linux", "1 Mar 2027, 09:00 UTC", "password, authenticator app", "wrong password",
				"See your email address", "That code is wrong or has expired.", "Show password",
			} {
				if !strings.Contains(strings.Join(shown, "\n"), want) {
					t.Errorf("no page showed %q", want)
				}
			}
		})
	}
}

func copyReleasedTemplates(t *testing.T, wanted func(file string) bool) string {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(releasedTemplates)); err != nil {
		t.Fatal(err)
	}
	names, _ := fs.Glob(os.DirFS(dir), "*") // the pattern is valid
	for _, name := range names {
		if wanted(name) {
			continue
		}
		if err := os.Remove(filepath.Join(dir, name)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}
