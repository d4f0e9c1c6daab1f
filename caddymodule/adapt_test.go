package caddymodule

import (
	"bytes"
	"encoding/json"
	goflag "flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
)

var update = goflag.Bool("update", false, "rewrite the expectations in testdata/adapt")

const divider = "\n----------\n"

func adapt(caddyfile string) ([]byte, error) {
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), map[string]any{"filename": "Caddyfile"})
	return config, err
}

func readText(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(data), "\r\n", "\n")
}

// Each file holds a Caddyfile, the divider, and the JSON or error that it yields.
// A file yields an error if, and only if, its name says so.
func TestCaddyfilesAdaptAsRecorded(t *testing.T) {
	paths, err := filepath.Glob("testdata/adapt/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no cases: %v", err)
	}
	located := regexp.MustCompile(`Caddyfile:[1-9]`)
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			caddyfile, want, ok := strings.Cut(readText(t, path), divider)
			if !ok {
				t.Fatal("the divider is missing")
			}
			var got bytes.Buffer
			config, err := adapt(caddyfile)
			if (err != nil) != strings.Contains(filepath.Base(path), "error") {
				t.Fatalf("the name does not fit the outcome: %s, %v", config, err)
			}
			if err != nil {
				if got.WriteString(err.Error()); !located.Match(got.Bytes()) {
					t.Errorf("the error has no file and line: %v", err)
				}
			} else if err := json.Indent(&got, config, "", "\t"); err != nil {
				t.Fatal(err)
			}
			got.WriteByte('\n')
			if *update {
				if err := os.WriteFile(path, []byte(caddyfile+divider+got.String()), 0o644); err != nil {
					t.Fatal(err)
				}
			} else if got.String() != want {
				t.Errorf("got:\n%s\nwant:\n%s\nIf the change is meant, run with -update.", &got, want)
			}
		})
	}
}

func TestTheExampleAdaptsWithAndWithoutItsDirectory(t *testing.T) {
	example := readText(t, "../Caddyfile.example")
	if _, err := adapt(example); err != nil {
		t.Fatal(err)
	}
	comment := regexp.MustCompile(`(?s)# backend ldap.*?# }`).FindString(example)
	uncommented := regexp.MustCompile(`(?m)^\t*# `).ReplaceAllString(comment, "")
	if config, err := adapt(strings.Replace(example, comment, uncommented, 1)); err != nil || !bytes.Contains(config, []byte(`"kind":"ldap"`)) {
		t.Errorf("with the comment taken in: %s, %v", config, err)
	}
}

func documents(t *testing.T) (paths []string) {
	for _, pattern := range []string{"../*.md", "../docs/*.md", "../examples/*/*.md"} {
		found, err := filepath.Glob(pattern)
		if err != nil {
			t.Fatal(err)
		}
		paths = append(paths, found...)
	}
	return paths
}

func TestEveryCaddyfileInTheDocumentationAdapts(t *testing.T) {
	fenced := regexp.MustCompile("(?ms)^ *```caddyfile\n(.*?)^ *```")
	blocks := 0
	for _, path := range documents(t) {
		text := readText(t, path)
		for _, at := range fenced.FindAllStringSubmatchIndex(text, -1) {
			blocks++
			if failures := adaptFragment(text[at[2]:at[3]]); failures != "" {
				t.Errorf("%s:%d does not adapt%s", path, 1+strings.Count(text[:at[0]], "\n"), failures)
			}
		}
	}
	if blocks == 0 {
		t.Error("found no Caddyfile in the documentation")
	}
}

// adaptFragment tries text in each place where it may belong. It returns what
// went wrong in each, or "" if one fits.
func adaptFragment(text string) (failures string) {
	const global = "{\ngatehouse {\nbackend local\n}\n}\n"
	for _, place := range []struct{ name, before, after string }{
		{"a whole file", "", ""},
		{"global options", "{\n", "}"},
		{"gatehouse options", "{\ngatehouse {\n", "}\n}"},
		{"options beside a backend", "{\ngatehouse {\nbackend local\n", "}\n}"},
		{"options beside a backend and a url", "{\ngatehouse {\nbackend local\nurl https://login.example.com\n", "}\n}"},
		{"sites", global, ""},
		{"directives", global + "example.com {\n", "}"},
	} {
		config, err := adapt(place.before + text + place.after)
		// Caddy takes any first word for a site's address, even a mistyped option.
		if first, _, _ := strings.Cut(strings.TrimSpace(text), " "); err == nil && !strings.ContainsAny(first, ".:") &&
			first != "localhost" && bytes.Contains(config, fmt.Appendf(nil, `"host":[%q`, first)) {
			err = fmt.Errorf("%s is no address", first)
		}
		if err == nil {
			return ""
		}
		failures += fmt.Sprintf("\nas %s: %v", place.name, err)
	}
	return failures
}

func TestAMistakeInAFragmentIsNoticed(t *testing.T) {
	for _, text := range []string{"secnd_factor totp\n", "protect {\nalow role staff\n}\n", "session {\n}\nurl\n"} {
		if adaptFragment(text) == "" {
			t.Errorf("%q was accepted", text)
		}
	}
}
