// Package ldapbackend checks passwords against Active Directory, OpenLDAP, 389
// Directory Server or FreeIPA. It finds the user with a service account, binds
// as the entry that it found, and turns that entry's groups into roles.
//
//	backend, err := ldapbackend.New(ldapbackend.Config{
//		URLs:         []string{"ldaps://dc1.corp.example.com"},
//		BindDN:       "svc-proxy@corp.example.com",
//		BindPassword: os.Getenv("LDAP_PASSWORD"),
//	})
//	...
//	user, err := backend.Authenticate(ctx, delegate.Attempt{Username: name, Password: password})
//
// It sets no limit on guesses; that is the caller's job.
package ldapbackend

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// Backend is a directory. It is safe for concurrent use.
type Backend struct {
	config      Config
	servers     *replicas
	controllers *controllers // nil unless servers are a Global Catalog
	template    *template    // nil unless users bind directly
	roles       roleMap
	layout      atomic.Pointer[layout]
	reported    sync.Map // the causes of doubt that have been logged
	inspected   sync.Map // opaqueGroups, by inspection
}

// New checks the configuration. It connects to nothing: the first login does.
func New(config Config) (*Backend, error) {
	b := &Backend{config: config.withDefaults()}
	if err := b.config.validate(); err != nil {
		return nil, err
	}
	tlsConfig, err := b.config.tlsConfig()
	if err != nil {
		return nil, err
	}
	endpoints, err := b.config.endpoints(config.URLs, tlsConfig)
	if err != nil {
		return nil, err
	}
	service := &serviceAccount{config: &b.config, turn: make(chan struct{}, 1)}
	b.servers = newReplicas(&b.config, service, endpoints)
	b.controllers, err = newControllers(&b.config, service, endpoints, tlsConfig)
	if err != nil {
		return nil, err
	}
	b.roles, err = newRoleMap(config.Roles)
	if err != nil {
		return nil, err
	}
	if config.UserDN != "" {
		b.template, err = parseTemplate(config.UserDN)
		if err != nil {
			return nil, err
		}
	}
	return b, nil
}

// Close closes the idle connections and stops keeping any. Calls that are under
// way or come later still work, so a reload interrupts no login. The error is
// always nil.
func (b *Backend) Close() error {
	b.servers.close()
	if b.controllers != nil {
		b.controllers.close()
	}
	return nil
}

// Authenticate is [Backend.Find] followed by the candidate's Verify.
func (b *Backend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	if err := checkPassword(attempt.Password); err != nil {
		return delegate.Properties{}, err
	}
	candidate, err := b.Find(ctx, attempt)
	if err != nil {
		return delegate.Properties{}, err
	}
	return candidate.Verify(ctx)
}

// Find searches for the user. The candidate's Verify sends the password at most
// once, even if the server fails, and then reads the groups.
func (b *Backend) Find(ctx context.Context, attempt delegate.Attempt) (delegate.Candidate, error) {
	name, err := cleanName(attempt.Username)
	if err != nil {
		return delegate.Candidate{}, err
	}
	if b.template != nil {
		return b.directCandidate(name, attempt.Password)
	}
	a, err := b.locate(ctx, (*layout).userByName, name)
	if err != nil {
		return delegate.Candidate{}, err
	}
	return delegate.Candidate{Key: a.id, Verify: func(ctx context.Context) (delegate.Properties, error) {
		return b.verify(ctx, a, attempt.Password)
	}}, nil
}

func (b *Backend) verify(ctx context.Context, a account, password string) (delegate.Properties, error) {
	if err := checkPassword(password); err != nil {
		return delegate.Properties{}, err
	}
	outcome := a.layout.withAccountState(a.home.once(ctx, asUser, func(c *conn) error {
		_, err := c.bind(ctx, a.layout.knownMake, a.entry.DN, password)
		return err
	}), a.entry)
	if !isRightPassword(outcome) {
		return delegate.Properties{}, outcome
	}
	m, err := b.membershipOf(ctx, a.layout, a.user, a.sources)
	if err != nil {
		return delegate.Properties{}, err
	}
	return a.layout.properties(a.user, m), outcome
}

// LookUp returns the user's present properties. With [Config.UserDN] there is
// no account to search with, and it returns [delegate.ErrUnsupported].
func (b *Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	return b.lookUp(ctx, (*layout).userByID, id)
}

func (b *Backend) lookUp(ctx context.Context, find userLocator, key string) (delegate.Properties, error) {
	a, err := b.locateInForce(ctx, find, key)
	if err != nil {
		return delegate.Properties{}, err
	}
	m, err := b.membershipOf(ctx, a.layout, a.user, a.sources)
	if err != nil {
		return delegate.Properties{}, err
	}
	return a.layout.properties(a.user, m), nil
}

// locateInForce finds an account, and refuses it if it is disabled or expired. It is for
// callers that make no bind, which would otherwise show that.
func (b *Backend) locateInForce(ctx context.Context, find userLocator, key string) (account, error) {
	if b.template != nil {
		return account{}, delegate.ErrUnsupported
	}
	a, err := b.locate(ctx, find, key)
	if err != nil {
		return account{}, err
	}
	if required := a.layout.requiredState; required != "" && a.entry.GetEqualFoldAttributeValue(required) == "" {
		return account{}, fmt.Errorf("whether %s is disabled is unknown; let the service account read %s", a.entry.DN, required)
	}
	return a, a.layout.accountRefusal(a.entry)
}

// account is a user together with the servers that hold their entry and their groups.
type account struct {
	*user
	layout  *layout
	home    *replicas
	sources []groupSource
}

type userLocator func(*layout, context.Context, searcher, string) (*user, error)

func (b *Backend) locate(ctx context.Context, find userLocator, key string) (account, error) {
	l, err := b.layoutFrom(ctx, b.servers)
	if err != nil {
		return account{}, err
	}
	u, err := find(l, ctx, b.servers, key)
	if err != nil {
		return account{}, err
	}
	delegate.Note(ctx, "dn", u.entry.DN)
	if b.controllers != nil {
		return b.atHome(ctx, l, u)
	}
	return account{user: u, layout: l, home: b.servers, sources: l.groupSources(b.servers)}, nil
}

// checkPassword keeps an empty password from the directory, which would take
// it for an anonymous bind and report success (RFC 4513, section 5.1.2). A
// server written in C may read one that starts with NUL as empty.
func checkPassword(password string) error {
	if password == "" || password[0] == 0 {
		return delegate.Refuse(delegate.InvalidCredentials, "the password is empty")
	}
	return nil
}

var (
	_ delegate.Backend          = (*Backend)(nil)
	_ delegate.Finder           = (*Backend)(nil)
	_ delegate.Looker           = (*Backend)(nil)
	_ delegate.MembershipSource = (*Backend)(nil)
	_ delegate.PasswordChanger  = (*Backend)(nil)
)
