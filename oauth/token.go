package oauth

import (
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/gatehouse-auth/gatehouse/internal/secret"
)

// codeVerifier is the form in RFC 7636, section 4.1.
var codeVerifier = regexp.MustCompile(`^[A-Za-z0-9._~-]{43,128}$`)

type tokenResponse struct {
	AccessToken string `json:"access_token"`
	TokenType   string `json:"token_type"`
	ExpiresIn   int64  `json:"expires_in"`
	Scope       string `json:"scope"`
	IDToken     string `json:"id_token,omitempty"`
}

func (is *Issuer) serveToken(w http.ResponseWriter, r *http.Request) error {
	form, err := parameters(r)
	if err != nil {
		return err
	}
	client, err := is.authenticateClient(r, form)
	if err != nil {
		return err
	}
	switch form.Get("grant_type") {
	case "authorization_code":
	case "":
		return refuse(invalidRequest, "grant_type is missing; send a form, not JSON")
	default:
		return refuse("unsupported_grant_type", "grant_type must be authorization_code")
	}
	grant, err := is.redeemCode(r.Context(), client, form)
	if err != nil {
		return err
	}
	user, err := is.config.Host.User(r.Context(), grant.SessionID)
	if errors.Is(err, ErrNoLogin) {
		return refuse(invalidGrant, "the user's session has ended")
	} else if err != nil {
		return err
	}
	response, err := is.issueTokens(r.Context(), grant, user)
	if err != nil {
		return err
	}
	writeJSON(w, http.StatusOK, response)
	return nil
}

// redeemCode spends a code before it checks anything else, so that a stolen one
// allows a single try.
func (is *Issuer) redeemCode(ctx context.Context, client *Client, form url.Values) (Grant, error) {
	now := is.config.Now()
	grant, first, err := is.config.Store.SpendCode(ctx, hash(form.Get("code")), now)
	verifier := form.Get("code_verifier")
	switch {
	case errors.Is(err, ErrNotFound):
		return Grant{}, refuse(invalidGrant, "the code is unknown or has expired")
	case err != nil:
		return Grant{}, err
	case grant.ClientID != client.ID:
		return Grant{}, refuse(invalidGrant, "the code was issued to another client")
	case !first:
		// One of the two who used it is a thief (RFC 6749, section 4.1.2).
		if err := is.config.Store.RevokeGrant(ctx, grant.ID); err != nil {
			return Grant{}, err
		}
		return Grant{}, refuse(invalidGrant, "the code has been used; the tokens that it gave are revoked")
	case !now.Before(grant.CodeExpires):
		return Grant{}, refuse(invalidGrant, "the code is unknown or has expired")
	case form.Get("redirect_uri") != grant.RedirectURI:
		return Grant{}, refuse(invalidGrant, "redirect_uri differs from that of the authorization request")
	case grant.CodeChallenge == "" && verifier != "":
		return Grant{}, refuse(invalidGrant, "code_verifier was sent, but the authorization request had no code_challenge")
	case grant.CodeChallenge != "" &&
		(!codeVerifier.MatchString(verifier) || !secret.Equal(secret.Hash(verifier).String(), grant.CodeChallenge)):
		return Grant{}, refuse(invalidGrant, "code_verifier is missing or does not match the code_challenge")
	}
	return grant, nil
}

func (is *Issuer) issueTokens(ctx context.Context, grant Grant, user User) (tokenResponse, error) {
	now := is.config.Now()
	response := tokenResponse{
		AccessToken: secret.NewToken(), TokenType: "Bearer",
		ExpiresIn: int64(tokenLife.Seconds()), Scope: strings.Join(grant.Scopes, " "),
	}
	accessHash := hash(response.AccessToken)
	if err := is.config.Store.AddToken(ctx, accessHash, grant.ID, now.Add(tokenLife)); err != nil {
		return tokenResponse{}, err
	}
	if !slices.Contains(grant.Scopes, "openid") {
		return response, nil
	}
	var err error
	response.IDToken, err = jwt.Signed(is.keys.signer).Claims(idClaims{
		userClaims: is.userClaims(user, grant),
		Issuer:     is.config.URL, Audience: grant.ClientID, AuthorizedParty: grant.ClientID,
		IssuedAt: now.Unix(), Expires: now.Add(tokenLife).Unix(), AuthTime: grant.AuthTime.Unix(),
		Nonce: grant.Nonce, Methods: grant.Methods, SessionID: grant.SessionID,
		AccessTokenHash: base64.RawURLEncoding.EncodeToString(accessHash[:len(accessHash)/2]),
	}).Serialize()
	return response, err
}
