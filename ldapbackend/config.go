package ldapbackend

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

const (
	// A dead server costs at most two time-outs, one on an old connection and
	// one on a new, so a 30 s deadline reaches the third server of a list.
	defaultTimeout        = 5 * time.Second
	defaultMaxConnections = 16
)

// Config describes a directory. URLs, BindDN and BindPassword are enough for
// most. Errors name a field as the Caddyfile does: BindDN is bind_dn.
type Config struct {
	// URLs are replicas of one directory, ldaps:// or ldap://, in order of
	// preference. Ports 3268 and 3269 mean a Global Catalog.
	URLs []string

	// Domains lists, by DNS name, the controllers of the domains of a forest.
	// Setting it makes URLs a Global Catalog on any port. The catalog's own
	// domain needs no entry when the catalog is on its usual port.
	Domains map[string][]string

	// StartTLS encrypts ldap:// connections. Unless they are to loopback, they
	// need this or InsecurePlaintext, which sends passwords unencrypted.
	StartTLS          bool
	InsecurePlaintext bool

	// CA holds the only authorities to trust, as PEM or DER. Default: those of
	// the system.
	CA []byte

	// ClientCertificate and ClientKey, both PEM, are shown to a server that asks.
	ClientCertificate []byte
	ClientKey         []byte

	// TLSServerName is the name that certificates must bear. Default: each
	// URL's host.
	TLSServerName string

	// TLSMinVersion is a version constant of crypto/tls. Default: TLS 1.2.
	TLSMinVersion uint16

	// TLSInsecureSkipVerify accepts any certificate, so passwords go to whoever answers.
	TLSInsecureSkipVerify bool

	// BindDN and BindPassword are the service account, which finds users and
	// groups.
	BindDN       string
	BindPassword string

	// AnonymousSearch finds users and groups with no service account.
	AnonymousSearch bool

	// UserDN binds with no search beforehand. It is a DN that holds {username},
	// or for Active Directory {username}@domain or DOMAIN\{username}.
	UserDN string

	// Flavor selects the defaults of the fields below: active_directory,
	// openldap, 389 or freeipa. Default: what the root DSE suggests.
	Flavor string

	// BaseDN holds the users. Default: from the root DSE.
	BaseDN string

	// UserFilter says which entries may log in. The typed name is no part of it.
	UserFilter string

	// LoginAttributes are compared with the typed name. Where they lead to
	// different users, the earlier attribute wins.
	LoginAttributes []string

	// The attributes behind the ID, Username, FullName and Email of a user.
	IDAttribute       string
	UsernameAttribute string
	NameAttribute     string
	EmailAttribute    string

	// PhoneAttribute holds the number that codes are texted to. Default: mobile.
	PhoneAttribute string

	// CountryAttribute holds the two letters of the country in which a number with no
	// country code is read. Default: c.
	CountryAttribute string

	// UsablePhone and UsablePhoneProvider pick among several values of those attributes: the
	// first that they accept counts. Default: the first of all.
	UsablePhone         func(number, country string) bool
	UsablePhoneProvider func(provider string) bool

	// The attributes behind a user's other properties. Default: none.
	PhoneProviderAttribute string
	CommentAttribute       string
	StartAppAttribute      string
	StartPathAttribute     string

	// Attributes gives, for each of a user's free attributes, the attribute of
	// the directory that fills it.
	Attributes map[string]string

	// GroupBases and GroupFilter limit the groups whose names become roles.
	// Nesting is still followed through the others.
	GroupBases  []string
	GroupFilter string

	// GroupClasses are the object classes of groups.
	GroupClasses []string

	// GroupNameAttribute names a group's role. Default: cn.
	GroupNameAttribute string

	// MemberAttributes list a group's members: memberUid by uid, others by DN.
	MemberAttributes []string

	// MemberOfAttribute lists the groups of an entry. Default: memberOf.
	MemberOfAttribute string

	// Roles gives the roles of a group, by its DN, in place of its name. No
	// other group yields these roles, whatever it is called.
	Roles map[string][]string

	// MappedRolesOnly ignores the groups that Roles does not list.
	MappedRolesOnly bool

	// Timeout limits connecting, and each request. Default: 5s.
	Timeout time.Duration

	// MaxConnections limits how many searches run at once and, separately, how many
	// password checks. Default: 16.
	MaxConnections int

	// Logger is told of servers that fail and recover. Default: none.
	Logger *slog.Logger

	// Now is the clock for expiry dates and pauses. Default: [time.Now].
	Now func() time.Time
}

// withDefaults also copies the lists, so that the caller may reuse them.
func (c Config) withDefaults() Config {
	for _, list := range []*[]string{&c.LoginAttributes, &c.GroupBases, &c.GroupClasses, &c.MemberAttributes} {
		*list = slices.Clone(*list)
	}
	c.Attributes = maps.Clone(c.Attributes)
	if c.Timeout == 0 {
		c.Timeout = defaultTimeout
	}
	if c.MaxConnections == 0 {
		c.MaxConnections = defaultMaxConnections
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	return c
}

func (c *Config) validate() error {
	if c.Flavor != "" && profileNamed(c.Flavor) == nil {
		return fmt.Errorf("flavor %q is unknown; use one of %s, or leave it out to have it detected", c.Flavor, flavorNames())
	}
	switch {
	case c.Timeout < 0 || c.MaxConnections < 0:
		return errors.New("timeout and max_connections must be above zero")
	case c.StartTLS && c.InsecurePlaintext:
		return errors.New("start_tls and insecure_plaintext contradict each other; keep start_tls")
	case c.MappedRolesOnly && len(c.Roles) == 0:
		return errors.New("mapped_roles_only leaves everyone without a role; map a group with `group <dn> <role>`")
	}
	for _, err := range []error{
		c.validateAccess(),
		checkBases("base_dn", optional(c.BaseDN)),
		checkBases("group_base_dn", c.GroupBases),
		checkFilter("user_filter", c.UserFilter),
		checkFilter("group_filter", c.GroupFilter),
		checkNames("login_attributes", c.LoginAttributes),
		checkNames("id_attribute", optional(c.IDAttribute)),
		checkNames("username_attribute", optional(c.UsernameAttribute)),
		checkNames("name_attribute", optional(c.NameAttribute)),
		checkNames("email_attribute", optional(c.EmailAttribute)),
		c.descriptiveAttributes().check(),
		checkNames("group_classes", c.GroupClasses),
		checkNames("group_name_attribute", optional(c.GroupNameAttribute)),
		checkNames("member_attributes", c.MemberAttributes),
		checkNames("member_of_attribute", optional(c.MemberOfAttribute)),
	} {
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) validateAccess() error {
	ways := 0
	for _, set := range []bool{c.BindDN != "", c.UserDN != "", c.AnonymousSearch} {
		if set {
			ways++
		}
	}
	switch {
	case c.BindDN != "" && c.BindPassword == "":
		return errors.New("bind_dn needs bind_password; without one the directory would treat it as anonymous")
	case c.BindDN == "" && c.BindPassword != "":
		return errors.New("bind_password needs bind_dn, the service account that it belongs to")
	case ways == 0:
		return errors.New("there is no way to find users; set bind_dn and bind_password, " +
			"or user_dn or anonymous_search if the directory has no service account")
	case ways > 1:
		return errors.New("bind_dn, user_dn and anonymous_search exclude each other; keep one")
	case c.UserDN != "" && len(c.LoginAttributes) > 0:
		return errors.New("login_attributes needs a search, and user_dn makes none; use bind_dn, or remove login_attributes")
	}
	return nil
}

func optional(value string) []string {
	if value == "" {
		return nil
	}
	return []string{value}
}

func checkBases(option string, values []string) error {
	for _, value := range values {
		if name, err := parseDN(value); err != nil || len(name) == 0 {
			return fmt.Errorf("%s %q is not a DN; write one such as ou=staff,dc=example,dc=com", option, value)
		}
	}
	return nil
}

// namePlaceholder matches what other products put in a filter for the typed
// name. Here it would be taken literally and match nobody.
var namePlaceholder = regexp.MustCompile(`=(%[sud]|\{(\d|input|user|username|login|dn)\})\)`)

func checkFilter(option, filter string) error {
	if filter == "" {
		return nil
	}
	if namePlaceholder.MatchString(filter) {
		return fmt.Errorf("%s takes no placeholder for the user; remove that part, "+
			"and use login_attributes or member_attributes to say what is compared", option)
	}
	if _, err := ldap.CompileFilter(filter); err != nil {
		return fmt.Errorf("%s %q is not an LDAP filter; write one such as (&(objectClass=person)(ou=Sales)), "+
			"with all its parentheses", option, filter)
	}
	return nil
}

var schemaName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]*(;[A-Za-z0-9-]+)*$`)

func checkNames(option string, names []string) error {
	for _, name := range names {
		if !schemaName.MatchString(name) {
			return fmt.Errorf("%s %q is not a name from a schema; use letters, digits and hyphens, "+
				"and separate names with spaces", option, name)
		}
	}
	return nil
}

// endpoint is where a server listens and how it is spoken to.
type endpoint struct {
	scheme, host, port string
	tls                *tls.Config // nil for plain text
	startTLS           bool
}

func (e endpoint) hostPort() string { return net.JoinHostPort(e.host, e.port) }
func (e endpoint) String() string   { return e.scheme + "://" + e.hostPort() }

var (
	defaultPorts = map[string]string{"ldap": "389", "ldaps": "636"}
	catalogPorts = map[string]string{"ldap": "3268", "ldaps": "3269"}
)

func (e endpoint) isCatalog() bool { return e.port == catalogPorts[e.scheme] }

func (c *Config) endpoints(urls []string, tlsConfig *tls.Config) ([]endpoint, error) {
	if len(urls) == 0 {
		return nil, errors.New("no server is named; give a URL such as ldaps://dc1.example.com")
	}
	endpoints := make([]endpoint, len(urls))
	for i, raw := range urls {
		e, err := parseURL(raw)
		if err != nil {
			return nil, err
		}
		e.startTLS = e.scheme == "ldap" && c.StartTLS
		switch {
		case e.scheme == "ldaps" || e.startTLS:
			e.tls = tlsConfig.Clone()
			e.tls.ServerName = cmp.Or(e.tls.ServerName, e.host)
		case !c.InsecurePlaintext && !loopback.Is(strings.ToLower(e.host)):
			return nil, fmt.Errorf("%s would send passwords unencrypted; use ldaps:// or add start_tls", raw)
		}
		endpoints[i] = e
	}
	return endpoints, nil
}

func parseURL(raw string) (endpoint, error) {
	if strings.Contains(raw, "@") {
		// The URL is not repeated, since it may hold a password.
		return endpoint{}, errors.New("a server's URL must hold no name or password; use bind_dn and bind_password")
	}
	u, err := url.Parse(raw)
	if err != nil || defaultPorts[u.Scheme] == "" || u.Hostname() == "" || strings.Contains(u.Host, ",") {
		return endpoint{}, fmt.Errorf("%q is not a server's URL; write one such as ldaps://dc1.example.com, "+
			"and separate several with spaces", raw)
	}
	if u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "" {
		return endpoint{}, fmt.Errorf("%s must end after the host and port; the rest belongs in base_dn and user_filter", raw)
	}
	e := endpoint{scheme: u.Scheme, host: u.Hostname(), port: cmp.Or(u.Port(), defaultPorts[u.Scheme])}
	if port, err := strconv.ParseUint(e.port, 10, 16); err != nil || port == 0 {
		return endpoint{}, fmt.Errorf("%s has no valid port; the usual one is %s", raw, defaultPorts[e.scheme])
	}
	for scheme := range defaultPorts {
		if scheme != e.scheme && (e.port == defaultPorts[scheme] || e.port == catalogPorts[scheme]) {
			return endpoint{}, fmt.Errorf("%s: port %s is for %s://; change the scheme or the port", raw, e.port, scheme)
		}
	}
	return e, nil
}

func (c *Config) tlsConfig() (*tls.Config, error) {
	version := cmp.Or(c.TLSMinVersion, tls.VersionTLS12)
	if version < tls.VersionTLS10 || version > tls.VersionTLS13 {
		return nil, fmt.Errorf("tls_min_version %#x is no version of TLS", version)
	}
	if c.CA != nil && c.TLSInsecureSkipVerify {
		return nil, errors.New("tls_insecure_skip_verify would ignore ca_file; keep ca_file")
	}
	config, err := certfile.ClientConfig(c.CA, c.ClientCertificate, c.ClientKey)
	if err != nil {
		return nil, err
	}
	config.ServerName, config.MinVersion, config.InsecureSkipVerify = c.TLSServerName, version, c.TLSInsecureSkipVerify
	return config, nil
}
