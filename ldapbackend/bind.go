package ldapbackend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// bind tries a password on a server of that make. A right one that must be changed is refused
// with PasswordChangeRequired, and bound says whether the server accepted the bind all the same.
func (c *conn) bind(ctx context.Context, server *profile, name, password string) (bound bool, err error) {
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
	outcome := bindOutcome(server, err, controls)
	if errors.Is(outcome, errServerTrouble) {
		c.fault = outcome // which moves the server to the back of the list
	}
	return err == nil, outcome
}

var errServerTrouble = errors.New("the server cannot check passwords")

// reply is a server's answer to a bind or a change.
type reply struct {
	err      error // nil for success
	code     uint16
	text     string // in lower case
	controls []ldap.Control
}

func newReply(err error, controls []ldap.Control) (r reply, answered bool) {
	r = reply{err: err, controls: controls}
	r.code, answered = resultOf(err)
	if result, ok := errors.AsType[*ldap.Error](err); ok && result.Err != nil {
		r.text = strings.ToLower(result.Err.Error())
	}
	return r, answered
}

// is reports whether the reply has that code and any of the phrases.
func (r reply) is(code uint16, phrases ...string) bool { return r.code == code && r.says(phrases...) }

func (r reply) says(phrases ...string) bool {
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(r.text, phrase) })
}

// blameServer returns "could not check", for a reply that any user would have got.
func (r reply) blameServer(cause string) error {
	return withFix(fmt.Errorf("%w: %w", errServerTrouble, r.err), cause)
}

// policyError returns the error in the password-policy control, or -1.
func (r reply) policyError() int8 {
	for _, control := range r.controls {
		if policy, ok := control.(*ldap.ControlBeheraPasswordPolicy); ok {
			return policy.Error
		}
	}
	return -1
}

// bindOutcome classifies a reply as accepted, refused or could not check.
func bindOutcome(server *profile, err error, controls []ldap.Control) error {
	r, answered := newReply(err, controls)
	if !answered {
		return err
	}
	if r.code == ldap.LDAPResultSuccess {
		return r.policyRefusal()
	}
	outcome := cmp.Or(inAnyWords(r, func(p *profile) func(reply) error { return p.readBind }), r.standardBindOutcome())
	// A failed bind that mentions expiry counts as a wrong password, unless this make is known to
	// have checked the password first. Only its own words count, as it may be a proxy for another.
	claim, refused := errors.AsType[*delegate.Refusal](outcome)
	if refused && claim.Reason == delegate.PasswordChangeRequired && (server.provesPassword == nil || !server.provesPassword(r)) {
		return delegate.Refuse(delegate.InvalidPassword, "wrong password, or else %s", claim.Detail)
	}
	return outcome
}

// standardBindOutcome classifies a failed bind by its result code (RFC 4511, appendix A).
func (r reply) standardBindOutcome() error {
	switch r.code {
	case ldap.LDAPResultInvalidCredentials:
		return cmp.Or(r.policyRefusal(), errWrongPassword)
	case ldap.LDAPResultNoSuchObject, ldap.LDAPResultInvalidDNSyntax:
		return delegate.Refuse(delegate.UnknownUser, "the directory knows no such DN")
	case ldap.LDAPResultInappropriateAuthentication:
		return delegate.Refuse(delegate.InvalidPassword, "the entry has no password")
	case ldap.LDAPResultConstraintViolation:
		return errLocked
	case ldap.LDAPResultUnwillingToPerform:
		return delegate.Refuse(delegate.AccessDenied, "the directory is unwilling to bind: %q", r.text)
	case ldap.LDAPResultStrongAuthRequired, ldap.LDAPResultConfidentialityRequired:
		return r.blameServer(encryptionFix)
	case ldap.LDAPResultReferral:
		return r.blameServer("it refers to another server, as a replica does while it is being filled")
	case ldap.LDAPResultTimeLimitExceeded, ldap.LDAPResultAdminLimitExceeded, ldap.LDAPResultLoopDetect,
		ldap.LDAPResultBusy, ldap.LDAPResultUnavailable:
		return r.blameServer("")
	}
	return fmt.Errorf("binding: %w", r.err)
}

// policyRefusal reads the password-policy controls, which can qualify even a
// successful bind.
func (r reply) policyRefusal() error {
	var refusal error
	for _, control := range r.controls {
		switch control := control.(type) {
		case *ldap.ControlBeheraPasswordPolicy:
			switch {
			case control.Error == ldap.BeheraAccountLocked:
				return errPolicyLock
			case control.Error == ldap.BeheraChangeAfterReset:
				refusal = delegate.Refuse(delegate.PasswordChangeRequired, "the password must be changed")
			case control.Error == ldap.BeheraPasswordExpired, control.Grace >= 0:
				refusal = errPasswordExpired
			}
		case *ldap.ControlVChuPasswordMustChange:
			refusal = delegate.Refuse(delegate.PasswordChangeRequired, "the password has expired or must be changed")
		}
	}
	return refusal
}

// isRightPassword reports whether the outcome of a bind proves the password.
func isRightPassword(outcome error) bool {
	return outcome == nil || delegate.ReasonOf(outcome) == delegate.PasswordChangeRequired
}
