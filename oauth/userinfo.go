package oauth

import (
	"errors"
	"net/http"
	"slices"
	"strings"
)

func (is *Issuer) serveUserinfo(w http.ResponseWriter, r *http.Request) error {
	token, err := bearerToken(r)
	if err != nil {
		return err
	}
	var user User
	grant, err := is.config.Store.GrantByToken(r.Context(), hash(token), is.config.Now())
	if err == nil {
		user, err = is.config.Host.User(r.Context(), grant.SessionID)
	}
	switch {
	case errors.Is(err, ErrNotFound) || errors.Is(err, ErrNoLogin) || err == nil && is.clients[grant.ClientID] == nil:
		return bearerError(http.StatusUnauthorized, "invalid_token", "the access token is unknown, expired or revoked")
	case err != nil:
		return err
	case !slices.Contains(grant.Scopes, "openid"):
		return bearerError(http.StatusForbidden, "insufficient_scope", "the access token lacks the scope openid")
	}
	writeJSON(w, http.StatusOK, is.userClaims(user, grant))
	return nil
}

// bearerToken reads the header or the form, and never the query, which is logged.
func bearerToken(r *http.Request) (string, error) {
	var token string
	if scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		token = strings.TrimSpace(rest)
	}
	if r.Method == http.MethodPost {
		form, err := parameters(r)
		if err != nil {
			return "", err
		}
		if inForm := form.Get("access_token"); token == "" {
			token = inForm
		} else if inForm != "" {
			return "", bearerError(http.StatusBadRequest, invalidRequest, "send the access token in one way only")
		}
	}
	if token == "" {
		// RFC 6750, section 3.1: no error code in the header when nothing was sent.
		return "", &Error{Status: http.StatusUnauthorized, Code: "invalid_token", Description: "no access token was sent", challenge: "Bearer"}
	}
	return token, nil
}

func bearerError(status int, code, description string) *Error {
	return &Error{Status: status, Code: code, Description: description, challenge: `Bearer error="` + code + `"`}
}
