package provider

import (
	"context"
	"encoding/json"
	"maps"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
)

// optionalWait is how long a login waits for userinfo if no rule needs it.
const optionalWait = 2 * time.Second

// Statement is all that a provider has said at a login, or at its last refresh. It is
// kept whole, so that other rules can be applied to it after a reload.
type Statement struct {
	Issuer string `json:"issuer"`

	// Asked are the scopes that we asked for, and Granted those that the provider named.
	Asked   []string `json:"asked"`
	Granted string   `json:"granted,omitempty"`

	Token    claims `json:"token"`
	Userinfo claims `json:"userinfo,omitempty"`

	// Partial is set if userinfo could not be read, and may have had more.
	Partial bool `json:"partial,omitempty"`

	// CountedFactor is set if the provider's word stood for a second factor.
	CountedFactor bool `json:"counted_factor,omitempty"`

	RefreshToken string `json:"refresh_token,omitempty"`
}

// tokens are the answer of a token endpoint.
type tokens struct {
	AccessToken  string          `json:"access_token"`
	IDToken      string          `json:"id_token"`
	RefreshToken string          `json:"refresh_token"`
	Scope        json.RawMessage `json:"scope"`
}

// scope returns the granted scopes, which Twitch sends as a list.
func (t tokens) scope() string { return strings.Join(claims{"scope": t.Scope}.texts("scope"), " ") }

// claims returns those of the ID token, filled in from userinfo.
func (s Statement) claims() claims {
	said, more := maps.Clone(s.Token), maps.Clone(s.Userinfo)
	// Each mark of verification is about the address beside it.
	for _, mark := range []string{"email_verified", "xms_edov"} {
		if said["email"] == nil {
			delete(said, mark)
		} else if said.text("email") != more.text("email") {
			delete(more, mark)
		}
	}
	for name, value := range more {
		if said[name] == nil {
			said.fill(name, value)
		}
	}
	return said
}

func (p *Provider) vouchFor(told Statement) (Vouched, error) {
	said := told.claims()
	return p.vouch(said, !told.Partial && p.gaveAllScopes(told.Granted, said))
}

// complete adds what a provider tells outside the ID token. After a refresh that brought no
// new ID token, userinfo is all that is new.
func (p *Provider) complete(ctx context.Context, found *metadata, told *Statement, got tokens) error {
	vendor, earlier := p.preset(), told.Userinfo
	told.Token, told.Userinfo, told.Partial = maps.Clone(told.Token), nil, false
	if err := p.readAccessToken(ctx, told.Token, got.AccessToken); err != nil || found.UserinfoURL == "" {
		return err
	}
	needed := got.IDToken == "" || !vendor.profileOnly && !p.hasAll(told.Token)
	if !needed {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, optionalWait)
		defer cancel()
	}
	more, err := p.userinfo(ctx, found.UserinfoURL, got.AccessToken)
	if err == nil && more.text("sub") != told.Token.text("sub") {
		err = refuse("userinfo is about another user")
	}
	if err != nil && needed {
		return err
	} else if err != nil {
		// Applications know a user by these, so they stay. Any other claim may be out of date.
		told.Userinfo, told.Partial = maps.Clone(earlier), !vendor.profileOnly
		maps.DeleteFunc(told.Userinfo, func(name string, _ json.RawMessage) bool {
			return name != "name" && name != "email" && name != "email_verified"
		})
		return nil
	}
	told.Userinfo = more
	if got.IDToken == "" {
		// What userinfo has stopped saying is no longer true, whatever the old ID token has.
		maps.DeleteFunc(told.Token, func(name string, _ json.RawMessage) bool {
			return name != "sub" && (earlier[name] != nil || more[name] != nil)
		})
	}
	return nil
}

// readAccessToken adds the claims that a vendor has only there.
func (p *Provider) readAccessToken(ctx context.Context, said claims, accessToken string) error {
	names := p.preset().accessTokenClaims
	if len(names) == 0 || ClaimedIssuer(accessToken) != p.Issuer {
		return nil
	}
	more, err := p.verify(ctx, accessToken, oidc.Config{SkipClientIDCheck: true})
	// Since version 25, Keycloak leaves sub out unless the client has the scope basic.
	if err != nil || more["sub"] != nil && more.text("sub") != said.text("sub") {
		return err
	}
	for _, name := range names {
		if said[name] == nil && more[name] != nil {
			said[name] = more[name]
		}
	}
	return nil
}

func (p *Provider) userinfo(ctx context.Context, address, accessToken string) (said claims, _ error) {
	r, err := p.send(ctx, address, "Bearer "+accessToken, nil)
	if err == nil && r.succeeded() && r.mediaType == "application/jwt" {
		r.body, err = p.verifySignature(ctx, strings.TrimSpace(string(r.body)))
		if err != nil {
			return nil, err
		}
	}
	if err == nil {
		err = r.decode(&said)
	}
	if err != nil {
		return nil, p.failed("userinfo: %w", err)
	}
	return said, nil
}
