package ldapbackend

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
)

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
