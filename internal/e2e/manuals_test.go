package e2e

import (
	"bytes"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"
)

var (
	manual       = flag.String("manual", "", "record the manual's Caddyfiles as testdata/manuals/<manual>-caddyfiles.txtar")
	manualSource = flag.String("manual.source", repository, "the checkout whose manual is recorded")
)

// The name of a recorded Caddyfile begins with what its release could do with it. One
// that needs files or programs of the operator's only adapts.
const (
	validates = "validates/"
	adapts    = "adapts/"
)

func TestEveryCommandAndFlagOfEveryReleasesManualStillWorks(t *testing.T) {
	t.Parallel()
	runTranscripts(t, "testdata/manuals/*-commands.txtar")
}

func TestEveryCaddyfileOfEveryReleasesManualStillWorks(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob("testdata/manuals/*-caddyfiles.txtar")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no manuals: %v", err)
	}
	for _, path := range paths {
		archive, err := txtar.ParseFile(path)
		must(t, err)
		s := startAdapter(t, string(txtar.Format(archive)))
		for _, file := range archive.Files {
			check := s.adapt
			if strings.HasPrefix(file.Name, validates) {
				check = s.validate
			}
			if err := check(string(file.Data)); err != nil {
				t.Errorf("%s of %s: %v", file.Name, path, err)
			}
		}
	}
}

// startAdapter starts a server with no sites, and with a value for each variable that a
// text names. It adapts Caddyfiles and never loads them, so it serves none of their addresses.
func startAdapter(t *testing.T, text string) *server {
	s := install(t)
	for _, match := range regexp.MustCompile(`\{(?:env\.|\$)(\w+)\}`).FindAllStringSubmatch(text, -1) {
		value := "a-secret-that-is-long-enough-to-be-" + match[1]
		if strings.Contains(match[1], "DATABASE") {
			value = s.fill("postgres://gatehouse@127.0.0.1:$PORT/gatehouse")
		}
		s.Env = append(s.Env, match[1]+"="+value)
	}
	s.configure("{\nadmin $ADMIN\n}\n")
	s.start()
	return s
}

func (s *server) adapt(config string) error { return s.post("/adapt", "text/caddyfile", config) }

func (s *server) validate(config string) error {
	s.write("recorded", config)
	if got := s.run("", "validate", "--adapter", "caddyfile", "--config", "recorded"); got.status != 0 {
		return fmt.Errorf("it is not valid:\n%s", got.output)
	}
	return nil
}

func TestRecordThisManual(t *testing.T) {
	if *manual == "" {
		t.Skip("writes the Caddyfiles of a new release's manual, when asked to with -manual")
	}
	target := filepath.Join("testdata/manuals", *manual+"-caddyfiles.txtar")
	if _, err := os.Stat(target); err == nil {
		t.Fatal("a release's manual is never rewritten")
	}
	archive := &txtar.Archive{
		Comment: []byte("The Caddyfiles of a release, as TestRecordThisManual wrote them. Never edit them.\n"),
		Files:   caddyfilesIn(t, os.DirFS(*manualSource)),
	}
	s := startAdapter(t, string(txtar.Format(archive)))
	// Validating these would depend on the machine, or write outside the test's directory.
	usesTheMachine := regexp.MustCompile(`[\s".]/(etc|opt|run|srv|usr|var)/|backend (os|command)|output file`)
	for i, file := range archive.Files {
		whole, kind := s.complete(file), adapts
		if !usesTheMachine.MatchString(whole) {
			if err := s.validate(whole); err == nil {
				kind = validates
			} else {
				t.Logf("%s only adapts: %v", file.Name, err)
			}
		}
		archive.Files[i] = txtar.File{Name: kind + file.Name, Data: []byte(whole)}
	}
	must(t, os.WriteFile(target, txtar.Format(archive), 0o644))
}

// caddyfilesIn returns those of a checkout's manual and examples. Since the manual gives
// most options in tables, it adds the cases of the grammar's test that use them all.
func caddyfilesIn(t *testing.T, checkout fs.FS) (found []txtar.File) {
	fenced := regexp.MustCompile("(?ms)^ *```caddyfile\n(.*?)^ *```")
	for _, pattern := range []string{"README.md", "docs/*.md", "Caddyfile.example", "examples/*/Caddyfile", "caddymodule/testdata/adapt/*.txt"} {
		names, err := fs.Glob(checkout, pattern)
		if err != nil || len(names) == 0 {
			t.Fatalf("found no %s: %v", pattern, err)
		}
		for _, name := range names {
			text, err := fs.ReadFile(checkout, name)
			must(t, err)
			if path.Ext(name) == ".md" {
				for n, block := range fenced.FindAllSubmatch(text, -1) {
					found = append(found, txtar.File{Name: fmt.Sprintf("%s#%d", name, n+1), Data: block[1]})
				}
			} else if !strings.Contains(path.Base(name), "error") {
				config, _, _ := bytes.Cut(text, []byte("----------\n"))
				found = append(found, txtar.File{Name: name, Data: config})
			}
		}
	}
	return found
}

// complete puts a fragment into the first place where it adapts.
func (s *server) complete(fragment txtar.File) string {
	const (
		options = "{\ngatehouse {\nbackend local\nurl https://login.example.com\n"
		global  = options + "}\n}\n"
		sites   = "login.example.com {\ngatehouse\n}\n"
	)
	text := string(fragment.Data)
	places := []string{
		options + text + "}\n}\n" + sites,
		"{\ngatehouse {\nbackend local\n" + text + "}\n}\n",
		"{\ngatehouse {\n" + text + "}\n}\n",
		"{\n" + text + "}\n",
		global + sites + "example.com {\n" + text + "}\n",
		global + sites + text,
		global + text,
	}
	// Caddy takes any first word for a site's address, so a fragment is never tried alone.
	if regexp.MustCompile(`(?m)^\{$`).MatchString(text) {
		places = []string{text}
	}
	var err error
	for _, whole := range places {
		if err = s.adapt(whole); err == nil {
			return whole
		}
	}
	s.t.Fatalf("%s adapts nowhere: %v", fragment.Name, err)
	return ""
}
