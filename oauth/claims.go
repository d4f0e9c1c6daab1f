package oauth

import (
	"slices"
)

// Scope is something that a client can ask for.
type Scope struct {
	Name string

	// Description tells the user what the client would get.
	Description string
}

var standardScopes = []Scope{
	{"openid", "Know who you are"},
	{"profile", "See your name and user name"},
	{"email", "See your email address"},
	{"groups", "See the groups that you belong to"},
}

func scopeNames() []string {
	names := make([]string, len(standardScopes))
	for i, scope := range standardScopes {
		names[i] = scope.Name
	}
	return names
}

// userClaims go into both the ID token and userinfo, because many applications
// read only one of the two.
type userClaims struct {
	Subject  string   `json:"sub"`
	Name     string   `json:"name,omitempty"`
	Username string   `json:"preferred_username,omitempty"`
	Email    string   `json:"email,omitempty"`
	Groups   []string `json:"groups,omitzero"`
}

func (is *Issuer) userClaims(user User, grant Grant) userClaims {
	claims := userClaims{Subject: user.Subject}
	if slices.Contains(grant.Scopes, "profile") {
		claims.Name, claims.Username = user.FullName, user.Username
	}
	if slices.Contains(grant.Scopes, "email") {
		if claims.Email = user.Email; user.Email == "" {
			is.config.Logger.Warn("a client asked for an email address, and the user has none; check the mail attribute",
				"client", grant.ClientID, "user", user.Username)
		}
	}
	if slices.Contains(grant.Scopes, "groups") {
		claims.Groups = append([]string{}, user.Groups...) // an array even when empty
	}
	return claims
}

type idClaims struct {
	userClaims
	Issuer          string   `json:"iss"`
	Audience        string   `json:"aud"`
	AuthorizedParty string   `json:"azp"`
	IssuedAt        int64    `json:"iat"`
	Expires         int64    `json:"exp"`
	AuthTime        int64    `json:"auth_time"`
	Nonce           string   `json:"nonce,omitempty"`
	Methods         []string `json:"amr,omitempty"`
	SessionID       string   `json:"sid"`
	AccessTokenHash string   `json:"at_hash"`
}
