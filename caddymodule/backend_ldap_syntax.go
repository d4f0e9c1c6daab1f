package caddymodule

import (
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

// UnmarshalCaddyfile reads this, in which every option is optional but one of
// bind_dn, user_dn and anonymous_search:
//
//	ldap <url>... {
//		bind_dn <dn>
//		bind_password <password>
//		user_dn <template>
//		anonymous_search
//		start_tls
//		insecure_plaintext
//		ca_file <path>
//		client_certificate <certificate path> <key path>
//		tls_server_name <name>
//		tls_min_version <version>
//		tls_insecure_skip_verify
//		flavor <flavor>
//		base_dn <dn>
//		user_filter <filter>
//		login_attributes <attribute>...
//		id_attribute|username_attribute|name_attribute|email_attribute <attribute>
//		phone_attribute|phone_provider_attribute|country_attribute|comment_attribute <attribute>
//		start_app_attribute|start_path_attribute <attribute>
//		attribute <name> [<attribute>]
//		group_base_dn <dn>...
//		group_filter <filter>
//		group_classes <class>...
//		member_attributes <attribute>...
//		group_name_attribute|member_of_attribute <attribute>
//		group <dn> <role>...
//		mapped_roles_only
//		domain <dns name> <url>...
//		timeout <duration>
//		max_connections <number>
//	}
func (l *LDAPBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	firstLine := *d
	l.URLs = d.RemainingArgs()

	// Each self-contained line is also applied to a configuration that is known to be
	// valid, so that the backend's error is reported at that line.
	trial := LDAPBackend{URLs: []string{"ldaps://localhost"}, AnonymousSearch: true}
	trialGrammar := trial.grammar()
	grammar := l.grammar()
	for _, name := range ldapSelfContainedOptions {
		read := grammar[name]
		grammar[name] = func(d *caddyfile.Dispenser) error {
			again := *d
			if err := read(d); err != nil {
				return err
			}
			if err := trialGrammar[name](&again); err != nil {
				return err
			}
			trial.AnonymousSearch = trial.UserDN == ""
			if err := trial.check(); err != nil {
				return d.Errf("%v", err)
			}
			return nil
		}
	}
	if err := grammar.Parse(d, "backend ldap"); err != nil {
		return err
	}
	if err := l.check(); err != nil {
		return firstLine.Errf("%v", err)
	}
	return nil
}

var ldapSelfContainedOptions = []string{
	"user_dn", "tls_min_version", "flavor", "base_dn", "user_filter", "login_attributes", "id_attribute",
	"username_attribute", "name_attribute", "email_attribute", "group_base_dn", "group_filter", "group_classes",
	"group_name_attribute", "member_attributes", "member_of_attribute", "group", "phone_attribute",
	"phone_provider_attribute", "country_attribute", "comment_attribute", "start_app_attribute", "start_path_attribute", "attribute",
}

func (l *LDAPBackend) grammar() syntax.Block {
	return syntax.Block{
		"bind_dn":                  syntax.Text(&l.BindDN),
		"bind_password":            syntax.Text(&l.BindPassword),
		"user_dn":                  syntax.Text(&l.UserDN),
		"anonymous_search":         syntax.Flag(&l.AnonymousSearch),
		"start_tls":                syntax.Flag(&l.StartTLS),
		"insecure_plaintext":       syntax.Flag(&l.InsecurePlaintext),
		"ca_file":                  syntax.FilePath(&l.CAFile),
		"client_certificate":       syntax.CertificatePair(&l.ClientCertificateFile, &l.ClientKeyFile),
		"tls_server_name":          syntax.Text(&l.TLSServerName),
		"tls_min_version":          syntax.Text(&l.TLSMinVersion),
		"tls_insecure_skip_verify": syntax.Flag(&l.TLSInsecureSkipVerify),
		"flavor":                   syntax.Text(&l.Flavor),
		"base_dn":                  syntax.Text(&l.BaseDN),
		"user_filter":              syntax.Text(&l.UserFilter),
		"login_attributes":         syntax.List(&l.LoginAttributes, nil),
		"id_attribute":             syntax.Text(&l.IDAttribute),
		"username_attribute":       syntax.Text(&l.UsernameAttribute),
		"name_attribute":           syntax.Text(&l.NameAttribute),
		"email_attribute":          syntax.Text(&l.EmailAttribute),
		"phone_attribute":          syntax.Text(&l.PhoneAttribute),
		"country_attribute":        syntax.Text(&l.CountryAttribute),
		"phone_provider_attribute": syntax.Text(&l.PhoneProviderAttribute),
		"comment_attribute":        syntax.Text(&l.CommentAttribute),
		"start_app_attribute":      syntax.Text(&l.StartAppAttribute),
		"start_path_attribute":     syntax.Text(&l.StartPathAttribute),
		"attribute":                l.readAttribute,
		"group_base_dn":            syntax.List(&l.GroupBases, nil),
		"group_filter":             syntax.Text(&l.GroupFilter),
		"group_classes":            syntax.List(&l.GroupClasses, nil),
		"group_name_attribute":     syntax.Text(&l.GroupNameAttribute),
		"member_attributes":        syntax.List(&l.MemberAttributes, nil),
		"member_of_attribute":      syntax.Text(&l.MemberOfAttribute),
		"group":                    ldapTable(&l.Groups, "a group's DN and then its roles"),
		"mapped_roles_only":        syntax.Flag(&l.MappedRolesOnly),
		"domain":                   ldapTable(&l.Domains, "a domain's DNS name and then the URLs of its controllers"),
		"timeout":                  syntax.Duration(&l.Timeout),
		"max_connections":          syntax.Count(&l.MaxConnections),
	}
}

func (l *LDAPBackend) readAttribute(d *caddyfile.Dispenser) error {
	args := d.RemainingArgs()
	if len(args) == 0 || len(args) > 2 {
		return d.Err("attribute needs a name, and then the directory's name for it if that differs")
	}
	if _, taken := l.Attributes[args[0]]; taken {
		return d.Errf("the attribute %s is already set; remove one of the two", args[0])
	}
	if l.Attributes == nil {
		l.Attributes = map[string]string{}
	}
	l.Attributes[args[0]] = args[len(args)-1]
	return nil
}

// ldapTable is a repeatable option with a key and one or more values.
func ldapTable(dst *map[string][]string, wants string) syntax.Option {
	return func(d *caddyfile.Dispenser) error {
		name, args := d.Val(), d.RemainingArgs()
		if len(args) < 2 {
			return d.Errf("%s needs %s", name, wants)
		}
		for _, value := range args[1:] {
			// The rest of a DN that was split at a space would pass for a role.
			if strings.Contains(value, "=") {
				return d.Errf("%s needs %s, and %q is part of a DN; put a DN that holds spaces in double quotes", name, wants, value)
			}
		}
		if *dst == nil {
			*dst = map[string][]string{}
		}
		(*dst)[args[0]] = append((*dst)[args[0]], args[1:]...)
		return nil
	}
}

// check finds the mistakes that show without reading a file or the environment.
// Provision finds the rest.
func (l *LDAPBackend) check() error {
	unresolved := false
	config, err := l.config(func(option, value string) (string, error) {
		// A placeholder in the service account does not prevent the check, since any text is
		// valid there.
		unresolved = unresolved || placeholder.In(value) && !strings.HasPrefix(option, "bind_")
		return value, nil
	})
	if err == nil {
		_, err = ldapbackend.New(config)
	}
	if unresolved {
		return nil
	}
	return err
}
