package caddymodule

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

func TestALegacyCodePageIsRefusedOutsideComments(t *testing.T) {
	const caddyfile = "{\ngatehouse {\nbackend local\ndisplay_name %s\n}\n}\nlocalhost {\nprotect {\ndeny role %s # %s\n}\n}\n"
	const legacy, clean = "B\xfcro", "Büro"
	for line, text := range map[string]string{
		"Caddyfile:4": fmt.Sprintf(caddyfile, legacy, clean, clean),
		"Caddyfile:9": fmt.Sprintf(caddyfile, clean, legacy, clean),
	} {
		if _, err := adapt(text); err == nil || !strings.Contains(err.Error(), "save the file as UTF-8, at "+line) {
			t.Errorf("%s: got %v", line, err)
		}
	}
	if _, err := adapt(fmt.Sprintf(caddyfile, clean, clean, legacy)); err != nil {
		t.Error(err)
	}
}

func TestFilesAreLookedForBesideTheCaddyfile(t *testing.T) {
	dir := t.TempDir()
	beside := filepath.Join(dir, "beside")
	if err := os.WriteFile(beside, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	const key = "key main {env.KEY} | "
	for _, options := range []string{
		"backend ldap ldaps://ldap.example.com { | anonymous_search | ca_file FILE | client_certificate FILE FILE | }",
		"backend http https://users.example.com { | " + key + "ca_file FILE | client_certificate FILE FILE | }",
		"backend command FILE { | " + key + "}",
		"backend script FILE { | ca_file FILE | }",
		"provider partner https://id.example.net { | admit anyone | ca_file FILE | }",
		"sms twilio { | account_sid {env.SID} | auth_token {env.TOKEN} | from +12025550100 | ca_file FILE | }",
		"oauth { | ca_file FILE | keys { | certificate FILE FILE | } | client api { | resource_server | keys_file FILE | } | }",
		"branding { | logo FILE | css FILE | templates FILE | }",
	} {
		for written, want := range map[string]string{"beside": beside, "elsewhere": "elsewhere"} {
			text := "{\ngatehouse {\nurl https://login.example.com\nbackend local\n" + strings.NewReplacer("|", "\n", "FILE", written).Replace(options) + "\n}\n}"
			config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), map[string]any{"filename": filepath.Join(dir, "Caddyfile")})
			quoted, _ := json.Marshal(want)
			if err != nil || strings.Count(string(config), string(quoted)) != strings.Count(options, "FILE") {
				t.Errorf("%s: want %s for each file, got %s, %v", options, quoted, config, err)
			}
		}
	}
}

func FuzzOptionsAreReadOrRefusedWithTheirLine(f *testing.F) {
	paths, _ := filepath.Glob("testdata/adapt/*.txt")
	options := regexp.MustCompile(`(?s)\n\tgatehouse \{\n.*?\n\t\}`)
	for _, path := range paths {
		if block := options.FindString(readText(f, path)); block != "" {
			f.Add(block)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		tokens, err := caddyfile.Tokenize([]byte(text), "Caddyfile")
		if err != nil || len(tokens) == 0 {
			return
		}
		if err := new(App).UnmarshalCaddyfile(caddyfile.NewDispenser(tokens)); err != nil && !strings.Contains(err.Error(), "Caddyfile:") {
			t.Errorf("the error has no line: %v", err)
		}
	})
}
