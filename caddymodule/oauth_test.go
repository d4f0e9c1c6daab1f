package caddymodule

import (
	"cmp"
	"context"
	"encoding/json"
	"encoding/pem"
	"net/http/httptest"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// greeter is a Go guest module of hooks.
type greeter struct{}

func init() { caddy.RegisterModule(greeter{}) }

func (greeter) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: issuerHooksNamespace + ".greeter", New: func() caddy.Module { return new(greeter) }}
}

func (*greeter) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }
func (*greeter) IssuerHooks() oauth.Hooks                      { return oauth.Hooks{Claims: []string{"greeting"}} }

// provisionIssuer takes a Caddyfile through JSON, as Caddy does.
func provisionIssuer(t *testing.T, text string) (engine.IssuerConfig, error) {
	t.Helper()
	encoded, err := adapt(text)
	var config struct{ Apps struct{ Gatehouse *App } }
	if err := cmp.Or(err, json.Unmarshal(encoded, &config)); err != nil {
		t.Fatal(err)
	}
	app := config.Apps.Gatehouse
	var cancel context.CancelFunc
	app.ctx, cancel = caddy.NewContext(caddy.Context{Context: t.Context()})
	t.Cleanup(cancel)
	err = app.provisionIssuer()
	return app.config.Issuer, err
}

// zeroFields names the fields of a struct, and of those within it, that are not set.
func zeroFields(value reflect.Value) (names []string) {
	for field, inner := range reflect.Indirect(value).Fields() {
		if inner.IsZero() {
			names = append(names, field.Name)
		} else if reflect.Indirect(inner).Kind() == reflect.Struct {
			names = append(names, zeroFields(inner)...)
		}
	}
	return names
}

func TestEveryOAuthOptionReachesTheIssuer(t *testing.T) {
	const secret = "a-secret-of-32-characters-or-more"
	t.Setenv("TEST_SECRET", secret)
	text, _, _ := strings.Cut(readText(t, "testdata/adapt/oauth_every_option.txt"), divider)
	config, err := provisionIssuer(t, text)
	if err != nil {
		t.Fatal(err)
	}
	// What is left is the engine's to set, needs a file, or excludes another option.
	const wantIssuer = "URL Secret Store Host Pages Levels Certificate Open RootCAs Hooks Address Audit Observe Logger Now"
	if got := strings.Join(zeroFields(reflect.ValueOf(config)), " "); got != wantIssuer {
		t.Errorf("the issuer lacks %s", got)
	}
	client := config.Clients[0]
	if got := strings.Join(zeroFields(reflect.ValueOf(client)), " "); got != "Type JWKS NoAudiences Code RefreshToken Grant Secret" {
		t.Errorf("the client lacks %s", got)
	}
	if client.Secret != secret || config.Registration.Tokens[0] != secret || *client.DefaultMaxAge != 900 || client.GrantTypes[2] != oauth.GrantDevice ||
		client.Lifetimes.Session != oauth.Forever || config.Keys.RotateEvery != oauth.Forever || config.AllowedNetworks[1].String() != "10.2.0.1/32" {
		t.Errorf("got %+v", config)
	}
}

func TestOAuthFilesAndGuestModulesAreLoaded(t *testing.T) {
	t.Chdir(t.TempDir())
	server := httptest.NewTLSServer(nil) // for its certificate
	server.Close()
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	for name, content := range map[string]string{"client.pem": "\ufeff" + strings.ReplaceAll(string(certificate), "\n", "\r\n"), "empty": "", "text": "hello"} {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	provision := func(options string) (engine.IssuerConfig, error) {
		return provisionIssuer(t, "{\ngatehouse {\nurl https://login.example.com\nbackend local\noauth {\n"+strings.ReplaceAll(options, "|", "\n")+"\n}\n}\n}")
	}
	config, err := provision("hooks greeter | ca_file client.pem | client api { | resource_server | keys_file client.pem | }")
	if err != nil || config.RootCAs == nil || !strings.Contains(string(config.Clients[0].JWKS), `"kty"`) || config.Hooks[0].Claims[0] != "greeting" {
		t.Errorf("got %+v, %v", config, err)
	}
	for options, want := range map[string]string{
		"ca_file empty":  "empty is empty",
		"ca_file absent": "ca_file: open absent",
		"client api { | resource_server | keys_file text | }":          "client api: keys_file: it must start with a CERTIFICATE",
		"client api { | resource_server | secret {env.TEST_UNSET} | }": "client api: secret: the environment variable TEST_UNSET",
		"client app { | public | redirect_uri {file.text} | }":         `the redirect URI "hello"`,
		"registration { | token {file.text} | }":                       "16 or more",
		"registration { | open | roles {env.TEST_UNSET} | }":           "TEST_UNSET",
	} {
		if _, err := provision(options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", options, err, want)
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
