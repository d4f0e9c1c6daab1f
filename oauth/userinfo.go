package oauth

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
)

func (is *Issuer) serveUserinfo(w http.ResponseWriter, r *http.Request) error {
	value, err := bearerToken(r)
	if err != nil {
		return err
	}
	_, d, err := is.liveToken(r.Context(), value, accessToken)
	switch {
	case errors.Is(err, ErrInvalidToken):
		return bearerError(http.StatusUnauthorized, "invalid_token", "the access token is unknown, expired or revoked")
	case err != nil:
		return err
	case d.user == nil || !d.grant.has(scopeOpenID):
		return bearerError(http.StatusForbidden, "insufficient_scope", "the access token lacks the scope openid")
	}
	c := d.client
	claims := is.claimsOf(c, d.grant, d.user)
	set := claims.release(ToUserinfo, d.grant.Requested.Userinfo)
	set["sub"] = d.grant.subject()
	if c.UserinfoAlgorithm == "" && c.UserinfoKeyAlgorithm == "" {
		return writeJSON(w, http.StatusOK, set)
	}

	var body string
	if set["iss"], set["aud"] = is.config.URL, c.ID; c.UserinfoAlgorithm != "" {
		body, _, err = is.sign(r.Context(), c, c.UserinfoAlgorithm, typeID, set)
	} else {
		var encoded []byte
		encoded, err = json.Marshal(set)
		body = string(encoded)
	}
	if err != nil {
		return err
	}
	if body, err = is.encrypt(r.Context(), c, c.UserinfoKeyAlgorithm, c.UserinfoContentAlgorithm, body); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/jwt")
	_, _ = io.WriteString(w, body) // fails only if the client has gone.
	return nil
}

// bearerToken reads the header or the form, and never the query, which is logged.
func bearerToken(r *http.Request) (string, error) {
	token := bearerHeader(r)
	if r.Method == http.MethodPost && r.ParseForm() == nil {
		if inForm := r.PostForm.Get("access_token"); token == "" {
			token = inForm
		} else if inForm != "" {
			return "", bearerError(http.StatusBadRequest, invalidRequest, "send the access token in one way only")
		}
	}
	if token == "" {
		// RFC 6750, section 3.1: no error code in the header when nothing was sent.
		failure := bearerError(http.StatusUnauthorized, "invalid_token", "no access token was sent")
		failure.challenge = "Bearer"
		return "", failure
	}
	return token, nil
}

func bearerError(status int, code, description string) *refusal {
	return &refusal{status: status, Code: code, Description: description, challenge: `Bearer error="` + code + `"`}
}
