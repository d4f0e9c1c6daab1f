package login

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const (
	// accessTokenPrefix lets us, and scanners for leaked secrets, tell one from a password.
	accessTokenPrefix = "gatehouse_pat_"

	maxAccessTokens    = 50
	maxAccessTokenLife = 365 * 24 * time.Hour

	// usePeriod is how often a token's use is written down.
	usePeriod = time.Hour
)

// AccessToken is a personal access token. It is a key to a detached session, so it
// is re-checked like one, and ends when the account's sessions do.
type AccessToken struct {
	SessionID string
	Hash      secret.Digest
	Name      string
	Origins   []site.Origin

	Created, Used, Expires time.Time
}

// AccessTokenStore keeps personal access tokens. An unknown one is [session.ErrNone].
type AccessTokenStore interface {
	AddAccessToken(ctx context.Context, token AccessToken) error
	AccessTokenByHash(ctx context.Context, hash secret.Digest) (AccessToken, error)
	AccessTokensOf(ctx context.Context, accountID string, now time.Time) ([]AccessToken, error)
	MarkAccessTokenUsed(ctx context.Context, hash secret.Digest, now time.Time) error
}

// IsAccessToken reports whether text is meant as a personal access token.
func IsAccessToken(text string) bool {
	return strings.HasPrefix(strings.TrimSpace(text), accessTokenPrefix)
}

// CreateAccessToken returns a new token, which is not to be had again.
func (s *Service) CreateAccessToken(ctx context.Context, b Browser, current *session.Session, name string, origins []site.Origin, life time.Duration) (string, error) {
	if err := s.CheckNewAccessToken(ctx, current); err != nil {
		return "", err
	}
	switch name = factorName(name); {
	case name == "":
		return "", InputError("Give the token a name, so that you will know it later.")
	case len(origins) == 0:
		return "", InputError("Choose at least one application.")
	case life <= 0 || life > maxAccessTokenLife:
		return "", InputError("A token can last for up to a year.")
	}
	for _, origin := range origins {
		if err := s.Admit(ctx, current, string(origin), b.Address); err != nil {
			return "", err
		}
	}

	behind, err := s.Sessions.Fork(ctx, current, s.Now().Add(life))
	if err != nil {
		return "", err
	}
	value := accessTokenPrefix + secret.NewToken()
	if err := s.Store.AddAccessToken(ctx, AccessToken{SessionID: behind.ID, Hash: secret.Hash(value), Name: name, Origins: origins}); err != nil {
		return "", errors.Join(err, s.Sessions.EndByID(ctx, behind.ID))
	}
	event := b.event(current.Event(audit.AccessTokenCreated))
	event.Detail = fmt.Sprint(name, " for ", origins)
	s.Audit.Record(ctx, event)
	return value, nil
}

// CheckNewAccessToken returns why a session cannot make a token now, or nil.
func (s *Service) CheckNewAccessToken(ctx context.Context, current *session.Session) error {
	if err := s.RequireFresh(ctx, current); err != nil {
		return err
	}
	existing, err := s.Store.AccessTokensOf(ctx, current.Principal.Subject(), s.Now())
	if err != nil {
		return err
	}
	if len(existing) >= maxAccessTokens {
		return InputError(fmt.Sprintf("You can have %d tokens. Revoke one first.", maxAccessTokens))
	}
	// A token must not outlive an account whose end we would never hear of.
	_, err = s.Pipeline.Recheck(ctx, current.Attempt, current.Principal.Result())
	if errors.Is(err, delegate.ErrUnsupported) {
		return InputError("Tokens are not available for your kind of account.")
	}
	return err
}

// UseAccessToken returns the session behind a token that is good for an origin.
func (s *Service) UseAccessToken(ctx context.Context, value string, origin site.Origin, from netip.Addr) (*session.Session, error) {
	token, err := s.Store.AccessTokenByHash(ctx, secret.Hash(strings.TrimSpace(value)))
	if err != nil {
		return nil, err
	}
	behind, err := s.Sessions.ByID(ctx, token.SessionID)
	if err != nil {
		return nil, err
	}
	event := Browser{Address: from, Application: string(origin)}.event(behind.Event(audit.Login))
	if err = s.Door.CheckService(delegate.Basic); err == nil && !slices.Contains(token.Origins, origin) {
		err = delegate.Refuse(delegate.NotAuthorized, "the token %q is not for this application", token.Name)
	}
	if err != nil {
		return nil, s.failed(ctx, event, err)
	}
	if s.Now().Sub(token.Used) >= usePeriod {
		event.Detail = "access token " + token.Name
		s.Audit.Record(ctx, event)
		err = s.Store.MarkAccessTokenUsed(ctx, token.Hash, s.Now())
	}
	return behind, err
}

// RevokeAccessToken ends one of the user's tokens, given its session's id.
func (s *Service) RevokeAccessToken(ctx context.Context, b Browser, current *session.Session, id string) error {
	own, err := s.Store.AccessTokensOf(ctx, current.Principal.Subject(), s.Now())
	i := slices.IndexFunc(own, func(t AccessToken) bool { return t.SessionID == id })
	if i < 0 {
		return err
	}
	if err := s.Sessions.EndByID(ctx, id); err != nil {
		return err
	}
	event := b.event(current.Event(audit.AccessTokenRevoked))
	event.Detail = own[i].Name
	s.Audit.Record(ctx, event)
	return nil
}
