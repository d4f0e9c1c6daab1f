package caddymodule

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// An unset variable is an error only in a text whose placeholders are expanded.
func TestEachTextOfABackendMayHoldAPlaceholder(t *testing.T) {
	const key = "key main 0123456789abcdef0123456789abcdef"
	const web = "http https://users.example.test { | " + key
	for _, options := range []string{
		`sql postgres $ { | roles_query "SELECT @username"`, `sql sqlite $ { | roles_query "SELECT @username"`,
		"os { | service $", "os { | pamtester $", "os { | env A $",
		"http $ { | " + key, "http https://users.example.test { | key $ $", web + " | ca_file $", web + " | client_certificate $ $",
		"command $ { | " + key, "command sh $ { | " + key, "command sh { | env A $ | " + key,
		"registry https://login.example.test { | member $ | key $", "registry https://login.example.test { | member a | key " + key[9:] + " | domain $",
	} {
		d := caddyfile.NewTestDispenser(strings.NewReplacer(" | ", "\n", "$", "{env.NOT_SET_HERE}").Replace(options) + "\n}")
		d.Next()
		id := backendNamespace + "." + d.Val()
		module, err := caddyfile.UnmarshalModule(d, id)
		if err == nil {
			ctx, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
			config, _ := json.Marshal(module) // a failure shows below
			_, err = ctx.LoadModuleByID(id, config)
			cancel()
		}
		if err == nil || !strings.Contains(err.Error(), "variable NOT_SET_HERE is empty or not set") {
			t.Errorf("%s: got %v", options, err)
		}
	}
}

func TestTheDefaultDomainComesFirst(t *testing.T) {
	one, two := Domain{Name: "One", Passwords: []string{"a"}}, Domain{Name: "two", Passwords: []string{"b"}}
	chosen, withRoles := two, one
	chosen.Default, withRoles.RolesFrom = true, "b"
	for want, configured := range map[string][]Domain{
		"one[a] two[b]": {one, two}, "two[b] one[a]": {one, chosen}, "[a] two[b]": {two}, "one[a]": {withRoles},
		"the backend a is in no domain; add it to the passwords of one": {chosen},
	} {
		domains, err := arrangeDomains(configured, []string{"a", "b"})
		var got []string
		for _, domain := range domains {
			got = append(got, fmt.Sprint(domain.Name, domain.Sources))
		}
		if err != nil {
			got = []string{err.Error()}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
