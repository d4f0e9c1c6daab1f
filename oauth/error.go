package oauth

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
)

const (
	invalidRequest = "invalid_request"
	invalidGrant   = "invalid_grant"
	invalidScope   = "invalid_scope"
	invalidTarget  = "invalid_target"
	accessDenied   = "access_denied"
	loginRequired  = "login_required"
	unauthorized   = "unauthorized_client"
	unavailable    = "temporarily_unavailable"

	maxDescriptionBytes = 300
)

// refusal is a protocol error, fit to be shown to a client or a user.
type refusal struct {
	Code        string `json:"error"`
	Description string `json:"error_description,omitempty"`

	status    int
	challenge string // for WWW-Authenticate
	cause     error  // logged and never shown
}

func (e *refusal) Error() string {
	if e.cause != nil {
		return e.Code + ": " + e.Description + ": " + e.cause.Error()
	}
	return e.Code + ": " + e.Description
}

// refuse returns an error with status 400, whose description keeps to the
// characters of RFC 6749, section 5.2.
func refuse(code, format string, args ...any) *refusal {
	description := strings.Map(func(r rune) rune {
		switch {
		case r == '"':
			return '\''
		case r < ' ' || r > '~' || r == '\\':
			return '?'
		}
		return r
	}, fmt.Sprintf(format, args...))
	return &refusal{status: http.StatusBadRequest, Code: code, Description: description[:min(len(description), maxDescriptionBytes)]}
}

// refuseUser returns an error that a user may be shown. Its description is the English
// sentence without the capital and the full stop, which [reporter.showError] puts back.
func refuseUser(code, sentence string) *refusal {
	return refuse(code, "%s", strings.ToLower(sentence[:1])+strings.TrimSuffix(sentence[1:], "."))
}

func (e *refusal) withStatus(status int) *refusal {
	e.status = status
	return e
}

func (e *refusal) because(cause error) *refusal {
	e.cause = cause
	return e
}

// Deny returns the error with which a hook refuses a request. The client is told
// the description. Any other error from a hook means "could not check".
func Deny(description string) error { return refuse(accessDenied, "%s", description) }

// recode gives a denial the code that the endpoint in use has for one.
func recode(err error, code string) error {
	if denial, ok := errors.AsType[*refusal](err); ok && denial.Code == accessDenied {
		return refuse(code, "%s", denial.Description)
	}
	return err
}

// ClientError says what is wrong with the definition of a client, or with a
// change to one, and how to put it right.
type ClientError struct {
	// ID is empty for a client that has none yet.
	ID  string
	Err error
}

func (e *ClientError) Error() string {
	if e.ID == "" {
		return e.Err.Error()
	}
	return "client " + e.ID + ": " + e.Err.Error()
}

func (e *ClientError) Unwrap() error { return e.Err }
