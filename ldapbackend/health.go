package ldapbackend

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
)

// ServerHealth is what a new connection to one server showed.
type ServerHealth struct {
	URL string

	// Certificates are the server's own and then those that vouch for it, even
	// if they were not accepted. A plain connection has none.
	Certificates []*x509.Certificate

	// Lockout is the strictest of the rules that the server shows.
	Lockout Lockout

	// Err gives the cause and the fix if the server cannot be used.
	Err error
}

// CheckServers connects to every server, binds as the service account and reads the base.
// Like a login, it does not retry a service account that was refused recently, so as not
// to lock it.
func (b *Backend) CheckServers(ctx context.Context) []ServerHealth {
	servers := b.servers.servers
	if b.controllers != nil {
		for _, domain := range slices.Sorted(maps.Keys(b.controllers.byDomain)) {
			servers = slices.Concat(servers, b.controllers.byDomain[domain].servers)
		}
		if b.controllers.own != nil {
			servers = slices.Concat(servers, b.controllers.own.servers)
		}
	}
	health := make([]ServerHealth, len(servers))
	var checks sync.WaitGroup
	for i, s := range servers {
		checks.Go(func() {
			health[i] = b.checkServer(ctx, s.endpoint, func(c *conn) error {
				// A domain's controller need not hold the base, and direct binds cannot read it.
				if i >= len(b.servers.servers) || b.template != nil {
					return c.probe(ctx)
				}
				_, err := b.quiet().discover(ctx, c)
				return err
			})
		})
	}
	checks.Wait()
	return health
}

// quiet returns a view of the backend that logs nothing.
func (b *Backend) quiet() *Backend {
	view := &Backend{config: b.config, controllers: b.controllers, template: b.template, roles: b.roles}
	view.config.Logger = Config{}.withDefaults().Logger
	return view
}

// checkServer runs work on a new connection, as the service account, and reports the
// server's health.
func (b *Backend) checkServer(ctx context.Context, address endpoint, work func(*conn) error) ServerHealth {
	health := ServerHealth{URL: address.String()}
	if address.tls != nil {
		address.tls = address.tls.Clone()
		address.tls.VerifyConnection = func(state tls.ConnectionState) error {
			health.Certificates = state.PeerCertificates
			if len(state.VerifiedChains) > 0 {
				health.Certificates = state.VerifiedChains[0]
			}
			return nil
		}
	}
	c, err := dial(ctx, address, b.config.Timeout)
	if err == nil {
		defer c.close()
		err = b.servers.service.bind(ctx, c)
		if err == nil {
			err = work(c)
		}
		if err == nil && b.template == nil {
			health.Lockout, err = b.lockoutOn(ctx, c)
		}
	}
	if rejected, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		health.Certificates = rejected.UnverifiedCertificates
	}
	health.Err = err
	if err != nil && (c == nil || c.fault != nil) {
		health.Err = withFix(fmt.Errorf("%w: %w", errUnreachable, err), connectionFix(address, err))
	}
	return health
}

var errUnreachable = errors.New("cannot be used")

const encryptionFix = "the server demands encryption; use ldaps:// or add start_tls"

func withFix(err error, fix string) error {
	if fix == "" {
		return err
	}
	return fmt.Errorf("%w; %s", err, fix)
}

func isA[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

// connectionFix says what to do about a server that could not be used. Some
// causes are known only by their text: crypto/tls and go-ldap export no type.
func connectionFix(address endpoint, err error) string {
	if _, answered := resultOf(err); answered {
		return ""
	}
	text := err.Error()
	failure, _ := errors.AsType[*net.OpError](err)
	timeout, _ := errors.AsType[net.Error](err)
	switch {
	case certfile.IsNegativeSerial(err):
		return certfile.NegativeSerialFix
	case isA[x509.UnknownAuthorityError](err):
		return "set ca_file to the certificate of the authority that signed the server's"
	case isA[x509.HostnameError](err):
		return "use a name from the certificate in the URL, or set tls_server_name; " +
			"a certificate with no subject alternative name must be reissued"
	case isA[*tls.CertificateVerificationError](err):
		return "renew the server's certificate, and check ca_file and this machine's clock"
	case strings.Contains(text, "protocol version"):
		return "the server has no version of TLS in common with us; update it, or lower tls_min_version"
	case strings.Contains(text, "tls: certificate required"), strings.Contains(text, "tls: bad certificate"),
		strings.Contains(text, "tls: unknown certificate"):
		return "the server wants a client certificate that it trusts; set client_certificate"
	case isA[*net.DNSError](err):
		return "check the host name in the URL, and this machine's DNS"
	case failure != nil && failure.Op == "dial":
		return "check the host and port, that the server runs, and that no firewall is in the way"
	case timeout != nil && timeout.Timeout():
		return "check that the server is healthy and that this is its LDAP port, or raise timeout"
	case address.scheme == "ldaps":
		return "check that this port speaks LDAP over TLS (usually 636; for 389 use ldap:// with start_tls), " +
			"that the server has a certificate, and whether it demands a client_certificate"
	}
	return "check that this port speaks plain LDAP (usually 389; for 636 use ldaps://)"
}

// searchError explains a failed search under base, which option sets.
func searchError(err error, base, option string) error {
	code, answered := resultOf(err)
	if !answered {
		return err
	}
	var fix string
	switch code {
	case ldap.LDAPResultNoSuchObject, ldap.LDAPResultReferral, ldap.LDAPResultInvalidDNSyntax:
		fix = "this server holds no such entry, or hides it from the account that searches; check " + option
	case ldap.LDAPResultSizeLimitExceeded, ldap.LDAPResultAdminLimitExceeded:
		fix = "raise the server's size limit for the account that searches (in OpenLDAP, size.prtotal=unlimited)"
	case ldap.LDAPResultStrongAuthRequired, ldap.LDAPResultConfidentialityRequired:
		fix = encryptionFix
	case ldap.LDAPResultInsufficientAccessRights, ldap.LDAPResultOperationsError, ldap.LDAPResultUnwillingToPerform:
		fix = "set bind_dn to an account that may read users and groups"
	}
	return withFix(fmt.Errorf("searching %q: %w", base, err), fix)
}
