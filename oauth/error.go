package oauth

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

const (
	invalidRequest = "invalid_request"
	invalidGrant   = "invalid_grant"
)

// Error is a protocol error, fit to be shown to a client or a visitor.
type Error struct {
	Status      int    `json:"-"`
	Code        string `json:"error"`
	Description string `json:"error_description,omitempty"`

	challenge string // for WWW-Authenticate
}

func (e *Error) Error() string { return e.Code + ": " + e.Description }

// refuse returns an error with status 400, whose description keeps to the
// characters of RFC 6749, section 5.2.
func refuse(code, format string, args ...any) *Error {
	description := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || r == '"' || r == '\\' {
			return '?'
		}
		return r
	}, fmt.Sprintf(format, args...))
	return &Error{Status: http.StatusBadRequest, Code: code, Description: description[:min(len(description), 300)]}
}

// publicError logs an error and returns what may be told of it.
func (is *Issuer) publicError(r *http.Request, err error) *Error {
	if public, ok := errors.AsType[*Error](err); ok {
		is.config.Logger.WarnContext(r.Context(), "request refused", "path", r.URL.Path, "error", public.Error())
		return public
	}
	is.config.Logger.ErrorContext(r.Context(), "request failed", "path", r.URL.Path, "error", err.Error())
	return &Error{Status: http.StatusServiceUnavailable, Code: "temporarily_unavailable", Description: "try again shortly"}
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}

// parameters returns a request's query or, for a POST, its form. None may be
// repeated (RFC 6749, section 3.1).
func parameters(r *http.Request) (url.Values, error) {
	if err := r.ParseForm(); err != nil {
		return nil, refuse(invalidRequest, "the parameters are malformed or longer than %d bytes", maxBodyBytes)
	}
	values := r.Form
	if r.Method == http.MethodPost {
		values = r.PostForm
	}
	for name, all := range values {
		if len(all) > 1 {
			return nil, refuse(invalidRequest, "the parameter %s is repeated", name)
		}
	}
	return values, nil
}
