package gate

import (
	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"

	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const (
	assertionType = "identity+jwt"

	// An assertion is reused for only half of this, so that it never arrives about to
	// expire.
	assertionLife = 2 * time.Minute
)

// presenter works out what an application is told of a caller, and signs assertions.
type presenter struct {
	issuer     *oauth.Issuer // may be nil
	now        func() time.Time
	assertions *otter.Cache[secret.Digest, assertion]
	signing    singleflight.Group
}

type assertionClaims struct {
	Subject  string   `json:"sub"`
	Audience string   `json:"aud"`
	Username string   `json:"preferred_username,omitempty"`
	Name     string   `json:"name,omitempty"`
	Email    string   `json:"email,omitempty"`
	Groups   []string `json:"groups"`
	Client   string   `json:"client_id,omitempty"`
	AuthTime int64    `json:"auth_time,omitempty"`
	Methods  []string `json:"amr,omitempty"`
}

type assertion struct {
	token, keyID string
	signed       time.Time
}

// presented is an identity with what its assertion, if any, would say.
type presented struct {
	Identity
	*statement
}

type statement struct {
	claims assertionClaims
	key    secret.Digest
}

type presentedKey struct {
	presentation *Presentation

	// detail is the origin of an assertion, or else a token's client and scopes.
	detail string
}

// identityOf returns what a rule's application is told of a caller.
func (pr *presenter) identityOf(ctx context.Context, rule *Rule, c *Caller, origin site.Origin) (*Identity, error) {
	p := cmp.Or(rule.Presentation, &defaultPresentation)
	var shown *presented
	// Cache the identity with the session, unless it has an assertion for a token: that
	// holds the token's own proof, which the key leaves out.
	if c.ByCookie() || c.Session != nil && p.AssertionHeader == "" {
		key := presentedKey{presentation: p}
		if p.AssertionHeader != "" {
			key.detail = string(origin)
		} else if c.Client != "" || len(c.Scopes) > 0 {
			key.detail = c.Client + "\n" + strings.Join(c.Scopes, " ")
		}
		shown = session.Memo(c.Session, key, func() presented { return p.present(c, origin) })
	} else {
		shown = new(p.present(c, origin))
	}
	if p.AssertionHeader == "" {
		return &shown.Identity, nil
	}
	token, err := pr.assert(ctx, shown)
	if p.AssertionHeader == authorization {
		token = "Bearer " + token
	}
	return shown.withAssertion(token), err
}

func (p *Presentation) present(c *Caller, origin site.Origin) presented {
	identity, roles := p.identity(c)
	shown := presented{Identity: identity}
	if p.AssertionHeader == "" {
		return shown
	}
	shown.statement = new(statement)
	shown.claims = assertionClaims{
		Subject: c.Subject(), Audience: cmp.Or(p.AssertionAudience, string(origin)), Client: c.Client,
		Username: shown.User(), Name: shown.Name(), Email: shown.Email(), Groups: append([]string{}, roles...),
	}
	if c.Session != nil {
		shown.claims.AuthTime, shown.claims.Methods = max(c.Proof.At.Unix(), 0), c.Proof.AMR()
	}
	encoded, _ := json.Marshal(shown.claims) // holds nothing that can fail
	shown.key = secret.Hash(string(encoded))
	return shown
}

// assert signs once for all requests that would get the same claims.
func (pr *presenter) assert(ctx context.Context, shown *presented) (string, error) {
	if pr.issuer == nil {
		return "", errors.New("an assertion needs the issuer, and so the option url")
	}
	keyID, err := pr.issuer.SigningKeyID(ctx)
	if err != nil {
		return "", err
	}
	now := pr.now()
	if known, ok := pr.assertions.GetIfPresent(shown.key); ok && known.keyID == keyID && now.Sub(known.signed) < assertionLife/2 {
		return known.token, nil
	}
	token, err, _ := pr.signing.Do(shown.key.String(), func() (any, error) {
		token, err := pr.issuer.Sign(context.WithoutCancel(ctx), assertionType, assertionLife, shown.claims)
		if err == nil {
			pr.assertions.Set(shown.key, assertion{token, keyID, now})
		}
		return token, err
	})
	return token.(string), err
}
