package delegate

import (
	"errors"
	"fmt"
)

// Reason says why a login was refused. It is audited, and not shown to the
// user.
type Reason string

// The reasons for a refusal.
const (
	AccessDenied           Reason = "access_denied"
	InvalidCredentials     Reason = "invalid_credentials" //nolint:gosec // Not a secret. It does not say which part was wrong.
	InvalidPassword        Reason = "invalid_password"    // the user exists
	UnknownUser            Reason = "unknown_user"
	InvalidUsername        Reason = "invalid_username" // malformed or ambiguous
	NotAuthorized          Reason = "not_authorized"
	AccountDisabled        Reason = "account_disabled"
	AccountExpired         Reason = "account_expired"
	AccountInactive        Reason = "account_inactive"
	AccountLocked          Reason = "account_locked"
	LoginTimeout           Reason = "login_timeout"
	LoginAborted           Reason = "login_aborted"
	PasswordChangeRequired Reason = "password_change_required"
	ServiceDisabled        Reason = "service_disabled"
	LoginsDisabled         Reason = "logins_disabled"
	ServiceNotAuthorized   Reason = "service_not_authorized"
	Other                  Reason = "other"
)

// Known reports whether r is one of the reasons above.
func (r Reason) Known() bool {
	switch r {
	case AccessDenied, InvalidCredentials, InvalidPassword, UnknownUser, InvalidUsername, NotAuthorized,
		AccountDisabled, AccountExpired, AccountInactive, AccountLocked, LoginTimeout, LoginAborted,
		PasswordChangeRequired, ServiceDisabled, LoginsDisabled, ServiceNotAuthorized, Other:
		return true
	}
	return false
}

// Refusal is the error of a check that ran and said no.
type Refusal struct {
	Reason Reason

	// Detail is free text for the audit record. It must hold no secret.
	Detail string

	// Message, if set, is shown to the user, such as "2 attempts left".
	Message string
}

// Refuse returns a [*Refusal] whose detail is formatted as by [fmt.Sprintf].
func Refuse(reason Reason, format string, args ...any) error {
	return &Refusal{Reason: reason, Detail: fmt.Sprintf(format, args...)}
}

func (r *Refusal) Error() string {
	if r.Detail == "" {
		return string(r.Reason)
	}
	return string(r.Reason) + ": " + r.Detail
}

// ReasonOf returns the reason of the refusal in err, or "" if err is nil or
// means "could not check".
func ReasonOf(err error) Reason {
	refusal, ok := errors.AsType[*Refusal](err)
	switch {
	case !ok:
		return ""
	case !refusal.Reason.Known():
		return Other
	}
	return refusal.Reason
}

// MessageOf returns what the refusal in err has to tell the user, or "".
func MessageOf(err error) string {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return oneLine(refusal.Message)
	}
	return ""
}

// PolicyError says that a new password was not allowed.
type PolicyError struct {
	// Message tells the user what to do, in whole sentences.
	Message string
}

func (e *PolicyError) Error() string { return "new password not allowed: " + e.Message }
