package caddymodule

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

func init() { caddy.RegisterModule(LDAPBackend{}) }

// LDAPBackend checks passwords against Active Directory, OpenLDAP, 389 Directory
// Server or FreeIPA. Most directories need only URLs and a service account:
// the rest is read from the server at the first login.
//
// Any text may hold {env.NAME} or {file.PATH}.
type LDAPBackend struct {
	// Replicas of one directory, ldaps:// or ldap://, in order of preference.
	// Ports 3268 and 3269 mean Active Directory's Global Catalog.
	URLs []string `json:"urls,omitempty"`

	// The controllers of each domain of a forest, by its DNS name. A Global
	// Catalog finds users, but only their own domain knows all their groups, so
	// users of a domain that is missing here cannot log in. The catalog's own
	// domain may be left out.
	Domains map[string][]string `json:"domains,omitempty"`

	// The service account that finds users and groups: a DN, or for Active
	// Directory also name@domain. It needs no right but to read.
	BindDN string `json:"bind_dn,omitempty"`

	// The service account's password. Use a placeholder to keep it out of the
	// configuration.
	BindPassword string `json:"bind_password,omitempty"`

	// Find users and groups with no account. Groups that the directory hides
	// from anonymous readers give no roles.
	AnonymousSearch bool `json:"anonymous_search,omitempty"`

	// Bind directly, with no service account, as this name with {username}
	// replaced. Live sessions then cannot be re-checked.
	UserDN string `json:"user_dn,omitempty"`

	// Encrypt ldap:// connections. Required unless they are to loopback.
	StartTLS bool `json:"start_tls,omitempty"`

	// Allow ldap:// with no encryption, which shows every password to the network.
	InsecurePlaintext bool `json:"insecure_plaintext,omitempty"`

	// A file, PEM or DER, with the only authorities to trust. Default: the system's.
	CAFile string `json:"ca_file,omitempty"`

	// PEM files with a certificate to show to the server, and its key.
	ClientCertificateFile string `json:"client_certificate_file,omitempty"`
	ClientKeyFile         string `json:"client_key_file,omitempty"`

	// The name that server certificates must bear. Default: each URL's host.
	TLSServerName string `json:"tls_server_name,omitempty"`

	// The oldest protocol to accept, from tls1.0 to tls1.3. Default: tls1.2.
	TLSMinVersion string `json:"tls_min_version,omitempty"`

	// Accept any certificate, which hands passwords to whoever answers.
	TLSInsecureSkipVerify bool `json:"tls_insecure_skip_verify,omitempty"`

	// Which defaults apply to filters and attributes: active_directory,
	// openldap, 389 or freeipa. Default: detected.
	Flavor string `json:"flavor,omitempty"`

	// The subtree that holds the users. Default: the server's own tree.
	BaseDN string `json:"base_dn,omitempty"`

	// Which entries may log in. The typed name is no part of it. Default: people.
	UserFilter string `json:"user_filter,omitempty"`

	// The attributes that a typed name is compared with; an earlier one wins.
	// Default: the user name, the principal name, then mail.
	LoginAttributes []string `json:"login_attributes,omitempty"`

	// The attribute that identifies a user for good. Changing it makes everyone
	// a new account, with no second factor. Default: objectGUID, entryUUID,
	// nsUniqueId or ipaUniqueID.
	IDAttribute string `json:"id_attribute,omitempty"`

	// The name that applications receive. Users must not be able to edit it.
	// Default: sAMAccountName or uid.
	UsernameAttribute string `json:"username_attribute,omitempty"`

	// The full name. Default: displayName, or else cn.
	NameAttribute string `json:"name_attribute,omitempty"`

	// The mail address. Default: mail.
	EmailAttribute string `json:"email_attribute,omitempty"`

	// The number that codes are texted to. Default: mobile.
	PhoneAttribute string `json:"phone_attribute,omitempty"`

	// The user's country as two letters, for a number with no country code. Default: c.
	CountryAttribute string `json:"country_attribute,omitempty"`

	// The phone's provider, a comment, and where a login with no destination
	// lands. Default: none.
	PhoneProviderAttribute string `json:"phone_provider_attribute,omitempty"`
	CommentAttribute       string `json:"comment_attribute,omitempty"`
	StartAppAttribute      string `json:"start_app_attribute,omitempty"`
	StartPathAttribute     string `json:"start_path_attribute,omitempty"`

	// A user's free attributes, each with the directory's attribute that fills it.
	Attributes map[string]string `json:"attributes,omitempty"`

	// Only groups in these subtrees give their names as roles. Default: any
	// group in the tree, also outside base_dn.
	GroupBases []string `json:"group_bases,omitempty"`

	// Only groups that match give their names as roles. It costs a search.
	GroupFilter string `json:"group_filter,omitempty"`

	// The object classes of groups. Default: those usual for the flavor.
	GroupClasses []string `json:"group_classes,omitempty"`

	// The attribute that names a group's role. Default: cn.
	GroupNameAttribute string `json:"group_name_attribute,omitempty"`

	// The attributes that list a group's members. Default: member, and on
	// OpenLDAP and 389 also uniqueMember and memberUid.
	MemberAttributes []string `json:"member_attributes,omitempty"`

	// The attribute that lists an entry's groups. Default: memberOf.
	MemberOfAttribute string `json:"member_of_attribute,omitempty"`

	// The roles of a group, by its DN, in place of its name. No other group
	// yields these roles, whatever it is called.
	Groups map[string][]string `json:"groups,omitempty"`

	// Give no role for a group that is not mapped.
	MappedRolesOnly bool `json:"mapped_roles_only,omitempty"`

	// The limit on connecting, and on each request. A dead server can cost twice
	// this, out of the 30s that a login has in all. Default: 5s.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// How many searches may run at once, and as many password checks. Further
	// logins wait. Default: 16.
	MaxConnections int `json:"max_connections,omitempty"`

	backend *ldapbackend.Backend
	app     *App // set once an app has loaded the module
}

// CaddyModule implements [caddy.Module].
func (LDAPBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".ldap", New: func() caddy.Module { return new(LDAPBackend) }}
}

// Provision reads secrets and certificates. It connects to nothing, so Caddy
// starts while the directory is down.
func (l *LDAPBackend) Provision(ctx caddy.Context) error {
	config, err := l.config(placeholder.Expand)
	if err != nil {
		return err
	}
	config.Logger = loggerOf(ctx)
	config.UsablePhone = func(number, country string) bool { return l.app != nil && l.app.mayText(number, country) }
	config.UsablePhoneProvider = func(provider string) bool { return l.app != nil && l.app.reachesProvider(provider) }
	config.CA, err = placeholder.ReadFile("ca_file", l.CAFile)
	if err != nil {
		return err
	}
	config.ClientCertificate, err = placeholder.ReadFile("client_certificate", l.ClientCertificateFile)
	if err != nil {
		return err
	}
	config.ClientKey, err = placeholder.ReadFile("client_certificate", l.ClientKeyFile)
	if err != nil {
		return err
	}
	l.backend, err = ldapbackend.New(config)
	return err
}

var ldapTLSVersions = map[string]uint16{
	"": 0, "tls1.0": tls.VersionTLS10, "tls1.1": tls.VersionTLS11, "tls1.2": tls.VersionTLS12, "tls1.3": tls.VersionTLS13,
}

// config translates everything but the files, passing each text through resolve.
func (l *LDAPBackend) config(resolve func(option, value string) (string, error)) (ldapbackend.Config, error) {
	var failures []error
	one := func(option, value string) string {
		resolved, err := resolve(option, value)
		failures = append(failures, err)
		return resolved
	}
	each := func(option string, values []string) (resolved []string) {
		for _, value := range values {
			resolved = append(resolved, one(option, value))
		}
		return resolved
	}
	table := func(option string, rows map[string][]string) map[string][]string {
		resolved := map[string][]string{}
		for _, key := range slices.Sorted(maps.Keys(rows)) {
			name := one(option, key)
			resolved[name] = append(resolved[name], each(option, rows[key])...)
		}
		return resolved
	}
	versionName := one("tls_min_version", l.TLSMinVersion)
	version, known := ldapTLSVersions[versionName]
	if !known {
		failures = append(failures, fmt.Errorf("tls_min_version %q is unknown; use tls1.0, tls1.1, tls1.2 or tls1.3", versionName))
	}
	config := ldapbackend.Config{
		URLs:                   each("urls", l.URLs),
		Domains:                table("domain", l.Domains),
		BindDN:                 one("bind_dn", l.BindDN),
		BindPassword:           one("bind_password", l.BindPassword),
		AnonymousSearch:        l.AnonymousSearch,
		UserDN:                 one("user_dn", l.UserDN),
		StartTLS:               l.StartTLS,
		InsecurePlaintext:      l.InsecurePlaintext,
		TLSServerName:          one("tls_server_name", l.TLSServerName),
		TLSMinVersion:          version,
		TLSInsecureSkipVerify:  l.TLSInsecureSkipVerify,
		Flavor:                 one("flavor", l.Flavor),
		BaseDN:                 one("base_dn", l.BaseDN),
		UserFilter:             one("user_filter", l.UserFilter),
		LoginAttributes:        each("login_attributes", l.LoginAttributes),
		IDAttribute:            one("id_attribute", l.IDAttribute),
		UsernameAttribute:      one("username_attribute", l.UsernameAttribute),
		NameAttribute:          one("name_attribute", l.NameAttribute),
		EmailAttribute:         one("email_attribute", l.EmailAttribute),
		PhoneAttribute:         one("phone_attribute", l.PhoneAttribute),
		PhoneProviderAttribute: one("phone_provider_attribute", l.PhoneProviderAttribute),
		CountryAttribute:       one("country_attribute", l.CountryAttribute),
		CommentAttribute:       one("comment_attribute", l.CommentAttribute),
		StartAppAttribute:      one("start_app_attribute", l.StartAppAttribute),
		StartPathAttribute:     one("start_path_attribute", l.StartPathAttribute),
		Attributes:             map[string]string{},
		GroupBases:             each("group_base_dn", l.GroupBases),
		GroupFilter:            one("group_filter", l.GroupFilter),
		GroupClasses:           each("group_classes", l.GroupClasses),
		GroupNameAttribute:     one("group_name_attribute", l.GroupNameAttribute),
		MemberAttributes:       each("member_attributes", l.MemberAttributes),
		MemberOfAttribute:      one("member_of_attribute", l.MemberOfAttribute),
		Roles:                  table("group", l.Groups),
		MappedRolesOnly:        l.MappedRolesOnly,
		Timeout:                time.Duration(l.Timeout),
		MaxConnections:         l.MaxConnections,
	}
	for name, source := range l.Attributes {
		config.Attributes[name] = one("attribute", source)
	}
	return config, errors.Join(failures...)
}

// Cleanup closes idle connections. Logins under way still finish.
func (l *LDAPBackend) Cleanup() error {
	if l.backend == nil {
		return nil
	}
	return l.backend.Close()
}

// Authenticate implements [delegate.Backend].
func (l *LDAPBackend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	return l.backend.Authenticate(ctx, attempt)
}

// Find implements [delegate.Finder].
func (l *LDAPBackend) Find(ctx context.Context, attempt delegate.Attempt) (delegate.Candidate, error) {
	return l.backend.Find(ctx, attempt)
}

// LookUp implements [delegate.Looker].
func (l *LDAPBackend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	return l.backend.LookUp(ctx, id)
}

// Roles implements [delegate.RoleSource].
func (l *LDAPBackend) Roles(ctx context.Context, user delegate.Properties) ([]string, error) {
	return l.backend.Roles(ctx, user)
}

// Membership implements [delegate.MembershipSource].
func (l *LDAPBackend) Membership(ctx context.Context, user delegate.Properties) (delegate.Membership, error) {
	return l.backend.Membership(ctx, user)
}

// ChangePassword implements [delegate.PasswordChanger].
func (l *LDAPBackend) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	return l.backend.ChangePassword(ctx, id, attempt, newPassword)
}

// CheckServers is how the status report tries each server.
func (l *LDAPBackend) CheckServers(ctx context.Context) []ldapbackend.ServerHealth {
	return l.backend.CheckServers(ctx)
}

var (
	_ caddyfile.Unmarshaler     = (*LDAPBackend)(nil)
	_ caddy.Provisioner         = (*LDAPBackend)(nil)
	_ caddy.CleanerUpper        = (*LDAPBackend)(nil)
	_ delegate.Backend          = (*LDAPBackend)(nil)
	_ delegate.Finder           = (*LDAPBackend)(nil)
	_ delegate.Looker           = (*LDAPBackend)(nil)
	_ delegate.MembershipSource = (*LDAPBackend)(nil)
	_ delegate.PasswordChanger  = (*LDAPBackend)(nil)
)
