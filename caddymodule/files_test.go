package caddymodule

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"
)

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

func TestAClientsFileInALegacyCodePageIsRefused(t *testing.T) {
	var c OAuthClient
	if err := c.readJSON([]byte("\ufeff{\"client_name\": \"Zoë\"}\r\n")); err != nil || c.Name != "Zoë" {
		t.Errorf("got %q, %v", c.Name, err)
	}
	if err := c.readJSON([]byte("{\"client_name\": \"Zo\xeb\"}")); err == nil || !strings.Contains(err.Error(), "UTF-8") {
		t.Errorf("got %q, %v", c.Name, err)
	}
}
