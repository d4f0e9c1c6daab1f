package caddymodule

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func provisionLDAP(t *testing.T, text string) (*LDAPBackend, error) {
	t.Helper()
	module := new(LDAPBackend)
	t.Cleanup(func() {
		if err := module.Cleanup(); err != nil {
			t.Error(err)
		}
	})
	if err := module.UnmarshalCaddyfile(caddyfile.NewTestDispenser(text)); err != nil {
		return nil, err
	}
	ctx, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
	t.Cleanup(cancel)
	return module, module.Provision(ctx)
}

func TestLDAPFromACaddyfileServesEveryKindOfCall(t *testing.T) {
	d := testenv.StartOpenLDAP(t)
	t.Setenv("TEST_LDAP_URL", d.PlainURL)
	t.Setenv("TEST_LDAP_PASSWORD", d.Password)
	module, err := provisionLDAP(t, fmt.Sprintf(`ldap {env.TEST_LDAP_URL} {
		start_tls
		ca_file %q
		bind_dn %s
		bind_password {env.TEST_LDAP_PASSWORD}
		group %s builders
	}`, d.CAFile, d.BindDN, d.GroupDN("engineers")))
	if err != nil {
		t.Fatal(err)
	}

	attempt := delegate.Attempt{Username: "alice", Password: d.Password}
	user, err := module.Authenticate(t.Context(), attempt)
	if err != nil || !slices.Equal(user.Roles, []string{"builders", "staff"}) {
		t.Fatalf("Authenticate gave %+v, %v", user, err)
	}
	if candidate, err := module.Find(t.Context(), attempt); err != nil || candidate.Key != user.ID {
		t.Errorf("Find gave the key %q, %v", candidate.Key, err)
	}
	if again, err := module.LookUp(t.Context(), user.ID); err != nil || again.Username != "alice" {
		t.Errorf("LookUp gave %+v, %v", again, err)
	}
	if err := module.ChangePassword(t.Context(), user.ID, attempt, "a much longer password"); err != nil {
		t.Errorf("ChangePassword: %v", err)
	}
}

func TestABrokenLDAPOptionStopsTheConfiguration(t *testing.T) {
	empty := filepath.Join(t.TempDir(), "empty.pem")
	if err := os.WriteFile(empty, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TEST_LDAP_BLANK", "")
	t.Setenv("TEST_LDAP_BASE", "example.com")
	for line, want := range map[string][]string{
		"base_dn example.com":                 {"is not a DN", "Testfile:3"},
		"user_filter (uid=%s)":                {"login_attributes", "Testfile:3"},
		"user_dn uid=%s,dc=test":              {"is no template", "Testfile:3"},
		"user_dn uid={username},dc=test":      {"keep one", "Testfile:1"},
		"tls_min_version 1.2":                 {"tls1.2", "Testfile:3"},
		"group cn=IT Staff,dc=test admins":    {"double quotes", "Testfile:3"},
		"group admins admins":                 {"full DN", "Testfile:3"},
		"client_certificate both.pem":         {"two files", "Testfile:3"},
		"base_dn {env.TEST_LDAP_BASE}":        {"is not a DN"},
		"group_filter {env.TEST_LDAP_BLANK}":  {"group_filter", "empty or not set"},
		fmt.Sprintf("ca_file %q", empty):      {"ca_file", "is empty"},
		fmt.Sprintf("ca_file %q", empty+".x"): {"ca_file", "must be readable"},
	} {
		_, err := provisionLDAP(t, "ldap ldaps://localhost {\nanonymous_search\n"+line+"\n}")
		for _, phrase := range want {
			if err == nil || !strings.Contains(err.Error(), phrase) {
				t.Errorf("%s: got %v, want an error that says %q", line, err, phrase)
			}
		}
	}
}
