package ldapbackend

import (
	"testing"
)

func TestAMistakeInTheConfigurationNamesItsFix(t *testing.T) {
	urls := func(urls ...string) func(*Config) { return func(c *Config) { c.URLs = urls } }
	for _, test := range []struct {
		change func(*Config)
		want   string
	}{
		{urls(), "give a URL"},
		{urls("dc1.example.test"), "such as ldaps://"},
		{urls("ldaps://a.test,b.test"), "with spaces"},
		{urls("ldap://dc1.example.test"), "add start_tls"},
		{urls("ldap://localhost.example.test"), "add start_tls"},
		{urls("ldaps://dc1.example.test:389"), "port 389 is for ldap://"},
		{urls("ldaps://dc1.example.test:70000"), "no valid port"},
		{urls("ldaps://dc1.example.test/dc=test"), "base_dn"},
		{urls("ldaps://me:" + password + "@dc1.example.test"), "use bind_dn"},
		{urls("ldaps://a.test:3269", "ldaps://b.test"), "all alike"},
		{func(c *Config) { c.StartTLS, c.InsecurePlaintext = true, true }, "keep start_tls"},
		{func(c *Config) { c.BindPassword = "" }, "needs bind_password"},
		{func(c *Config) { c.BindDN = "" }, "needs bind_dn"},
		{func(c *Config) { c.AnonymousSearch = true }, "keep one"},
		{directly(""), "set bind_dn"},
		{directly("uid=%s,dc=test"), "is no template"},
		{directly("{username}"), "is no template"},
		{directly("uid=x,ou={username},dc=test"), "is no template"},
		{func(c *Config) { c.CA = []byte{} }, "no certificate"},
		{func(c *Config) { c.CA = []byte(password) }, "PEM or DER"},
		{func(c *Config) { c.CA, c.TLSInsecureSkipVerify = []byte("x"), true }, "keep ca_file"},
		{func(c *Config) { c.ClientKey = []byte(password) }, "client_certificate"},
		{func(c *Config) { c.TLSMinVersion = 12 }, "tls_min_version"},
		{func(c *Config) { c.Flavor = "ad" }, "active_directory"},
		{func(c *Config) { c.BaseDN = "example.test" }, "is not a DN"},
		{func(c *Config) { c.GroupBases = []string{""} }, "group_base_dn"},
		{func(c *Config) { c.UserFilter = "(uid={username})" }, "login_attributes"},
		{func(c *Config) { c.GroupFilter = "cn=x" }, "parentheses"},
		{func(c *Config) { c.LoginAttributes = []string{"uid,mail"} }, "with spaces"},
		{func(c *Config) { c.Roles = map[string][]string{"cn=admins": {"admin"}} }, "full DN"},
		{func(c *Config) { c.Roles = map[string][]string{"cn=admins,dc=test": {" "}} }, "one or more roles"},
		{func(c *Config) { c.MappedRolesOnly = true }, "map a group"},
		{func(c *Config) { c.Domains = map[string][]string{"EMEA": c.URLs} }, "DNS name"},
		{func(c *Config) { c.Domains = map[string][]string{"emea.test": {"ldap://dc.emea.test"}} }, "add start_tls"},
		{func(c *Config) { c.Timeout = -1 }, "above zero"},
	} {
		t.Run(test.want, func(t *testing.T) {
			config := Config{URLs: []string{"ldaps://dc1.example.test"}, BindDN: "cn=service", BindPassword: password}
			test.change(&config)
			_, err := New(config)
			wantError(t, err, test.want)
		})
	}
}

func TestPlainTextIsAllowedOnLoopbackOrByName(t *testing.T) {
	for _, config := range []Config{
		{URLs: []string{"ldap://localhost", "ldap://127.0.0.9:1389/", "LDAP://[::1]"}},
		{URLs: []string{"ldap://dc1.example.test"}, InsecurePlaintext: true},
	} {
		config.AnonymousSearch = true
		if _, err := New(config); err != nil {
			t.Error(err)
		}
	}
}
