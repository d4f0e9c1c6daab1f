package ldapbackend

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// bind tries a password. A right one that must be changed is refused with
// PasswordChangeRequired, and bound says whether the server accepted the bind all the
// same.
func (c *conn) bind(ctx context.Context, server product, name, password string) (bound bool, err error) {
	var controls []ldap.Control
	err = c.do(ctx, func(client *ldap.Conn) error {
		result, err := client.SimpleBind(&ldap.SimpleBindRequest{
			Username: name,
			Password: password,
			Controls: []ldap.Control{ldap.NewControlBeheraPasswordPolicy()},
		})
		if result != nil {
			controls = result.Controls
		}
		return err
	})
	return err == nil, bindOutcome(server, err, controls)
}

// bindOutcome classifies a reply as accepted, refused or could not check.
func bindOutcome(server product, err error, controls []ldap.Control) error {
	code, answered := resultOf(err)
	if !answered {
		return err
	}
	text := strings.ToLower(diagnostic(err))
	switch code {
	case ldap.LDAPResultSuccess:
		return policyRefusal(controls)
	case ldap.LDAPResultInvalidCredentials:
		return server.failedBind(text, controls)
	case ldap.LDAPResultNoSuchObject, ldap.LDAPResultInvalidDNSyntax:
		return delegate.Refuse(delegate.UnknownUser, "the directory knows no such DN")
	case ldap.LDAPResultInappropriateAuthentication:
		return delegate.Refuse(delegate.InvalidPassword, "the entry has no password")
	case ldap.LDAPResultConstraintViolation: // 389 Directory Server, as is the next
		if strings.Contains(text, "inactivity") {
			return delegate.Refuse(delegate.AccountInactive, "the account went unused for too long")
		}
		return delegate.Refuse(delegate.AccountLocked, "too many wrong passwords")
	case ldap.LDAPResultUnwillingToPerform:
		switch {
		case strings.Contains(text, "inactivated"):
			return delegate.Refuse(delegate.AccountDisabled, "the account is inactivated")
		case strings.Contains(text, "expired"):
			return delegate.Refuse(delegate.AccountExpired, "the account has expired")
		case strings.Contains(text, "failed logins"), strings.Contains(text, "permanently locked"):
			return delegate.Refuse(delegate.AccountLocked, "too many wrong passwords")
		}
		return delegate.Refuse(delegate.AccessDenied, "the directory is unwilling to bind: %q", text)
	case ldap.LDAPResultStrongAuthRequired, ldap.LDAPResultConfidentialityRequired:
		return withFix(fmt.Errorf("binding: %w", err), encryptionFix)
	}
	return fmt.Errorf("binding: %w", err)
}

// policyRefusal reads the password-policy controls, which can qualify even a
// successful bind.
func policyRefusal(controls []ldap.Control) error {
	var refusal error
	for _, control := range controls {
		switch control := control.(type) {
		case *ldap.ControlBeheraPasswordPolicy:
			switch {
			case control.Error == ldap.BeheraAccountLocked:
				return delegate.Refuse(delegate.AccountLocked, "the password policy has locked the account")
			case control.Error == ldap.BeheraChangeAfterReset:
				refusal = delegate.Refuse(delegate.PasswordChangeRequired, "the password must be changed")
			case control.Error == ldap.BeheraPasswordExpired, control.Grace >= 0:
				refusal = delegate.Refuse(delegate.PasswordChangeRequired, "the password has expired")
			}
		case *ldap.ControlVChuPasswordMustChange:
			refusal = delegate.Refuse(delegate.PasswordChangeRequired, "the password has expired or must be changed")
		}
	}
	return refusal
}

var windowsCode = regexp.MustCompile(`, data ([0-9a-f]{1,8})\b`)

// windowsRefusals holds the Windows error codes that Active Directory puts in
// the text of a refused bind.
var windowsRefusals = map[string]delegate.Refusal{
	"525": {Reason: delegate.UnknownUser, Detail: "the directory knows no such user"},
	"52e": {Reason: delegate.InvalidPassword, Detail: "wrong password"},
	"52f": {Reason: delegate.NotAuthorized, Detail: "an account restriction, such as being in Protected Users"},
	"530": {Reason: delegate.NotAuthorized, Detail: "outside the account's logon hours"},
	"531": {Reason: delegate.NotAuthorized, Detail: "the account may log on only to certain workstations"},
	"532": {Reason: delegate.PasswordChangeRequired, Detail: "the password has expired"},
	"533": {Reason: delegate.AccountDisabled, Detail: "the account is disabled"},
	"569": {Reason: delegate.NotAuthorized, Detail: "the account may not log on over the network"},
	"701": {Reason: delegate.AccountExpired, Detail: "the account has expired"},
	"773": {Reason: delegate.PasswordChangeRequired, Detail: "the password must be changed"},
	"775": {Reason: delegate.AccountLocked, Detail: "too many wrong passwords"},
}

func credentialsRefusal(text string) error {
	if match := windowsCode.FindStringSubmatch(text); match != nil {
		if refusal, known := windowsRefusals[match[1]]; known {
			return &refusal
		}
		return delegate.Refuse(delegate.InvalidCredentials, "Active Directory refused with code %s", match[1])
	}
	if strings.HasPrefix(text, "password expired") {
		return delegate.Refuse(delegate.PasswordChangeRequired, "the password has expired")
	}
	return delegate.Refuse(delegate.InvalidPassword, "wrong password")
}

// diagnostic returns the text that the server sent with a result code.
func diagnostic(err error) string {
	if reply, ok := errors.AsType[*ldap.Error](err); ok && reply.Err != nil {
		return reply.Err.Error()
	}
	return ""
}

// product is what a server is known to be, or unknownProduct. It is stricter than the
// flavor that picks the schema, which falls back to OpenLDAP, and which an operator may
// set to whichever is nearest.
type product string

const unknownProduct product = ""

func identifyProduct(rootDSE *ldap.Entry, configured string) product {
	switch detected := detectFlavor(rootDSE); {
	case configured == freeIPA:
		return freeIPA
	case detected != openLDAP, containsFold(rootDSE.GetEqualFoldAttributeValues("objectClass"), "OpenLDAProotDSE"):
		return product(detected)
	case rootDSE.GetEqualFoldAttributeValue("vendorName") == "" && rootDSE.GetEqualFoldAttributeValue("vendorVersion") == "":
		return product(configured)
	}
	return unknownProduct
}

// checkedPassword reports whether a failed bind is the reply that this product gives only
// to a password that is right but expired. FreeIPA has no such reply: it reports expiry
// before it looks at the password. Only the product's own wording counts, since it may be
// a proxy for another product.
func (p product) checkedPassword(text string, controls []ldap.Control) bool {
	switch p {
	case activeDirectory:
		match := windowsCode.FindStringSubmatch(text)
		return match != nil && windowsRefusals[match[1]].Reason == delegate.PasswordChangeRequired
	case directory389:
		return strings.HasPrefix(text, "password expired")
	case openLDAP:
		return text == "" && slices.ContainsFunc(controls, func(control ldap.Control) bool {
			policy, ok := control.(*ldap.ControlBeheraPasswordPolicy)
			return ok && policy.Error == ldap.BeheraPasswordExpired
		})
	}
	return false
}

// failedBind classifies a reply of "invalid credentials". One that mentions expiry counts
// as a wrong password, unless the product is known to have checked the password first.
func (p product) failedBind(text string, controls []ldap.Control) error {
	outcome := policyRefusal(controls)
	if outcome == nil {
		outcome = credentialsRefusal(text)
	}
	claim, _ := errors.AsType[*delegate.Refusal](outcome)
	if claim.Reason == delegate.PasswordChangeRequired && !p.checkedPassword(text, controls) {
		return delegate.Refuse(delegate.InvalidPassword, "wrong password, or else %s", claim.Detail)
	}
	return outcome
}

// isRightPassword reports whether the outcome of a bind proves the password.
func isRightPassword(outcome error) bool {
	return outcome == nil || delegate.ReasonOf(outcome) == delegate.PasswordChangeRequired
}
