// Package accesstoken keeps personal access tokens. Each token opens a session of its own,
// so it is re-checked like one, and ends when the account's sessions do.
package accesstoken

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

const (
	// prefix lets us, and scanners for leaked secrets, tell one from a password.
	prefix = "gatehouse_pat_"

	maxPerUser = 50
	maxLife    = 365 * 24 * time.Hour

	// usePeriod is how often a token's use is written down.
	usePeriod = time.Hour
)

// Token is a personal access token, as it is stored.
type Token struct {
	SessionID string
	Hash      secret.Digest
	Name      string
	Origins   []site.Origin

	Created, Used, Expires time.Time
}

// Store keeps personal access tokens. An unknown one is [session.ErrNone].
type Store interface {
	AddAccessToken(ctx context.Context, token Token) error
	AccessTokenByHash(ctx context.Context, hash secret.Digest) (Token, error)
	AccessTokensOf(ctx context.Context, accountID string, now time.Time) ([]Token, error)
	MarkAccessTokenUsed(ctx context.Context, hash secret.Digest, now time.Time) error
}

// Service makes and checks tokens.
type Service struct {
	Store    Store
	Sessions *session.Manager
	Door     *admission.Door
	Pipeline *delegate.Pipeline
	Audit    *firstfactor.Recorder
	Now      func() time.Time

	// Admit returns why a session may not enter an application, or nil.
	Admit func(ctx context.Context, current *session.Session, application string, from netip.Addr) error

	// RequireFresh returns why a session may not change its account, or nil.
	RequireFresh func(context.Context, *session.Session) error
}

// List returns a user's tokens.
func (s *Service) List(ctx context.Context, accountID string) ([]Token, error) {
	return s.Store.AccessTokensOf(ctx, accountID, s.Now())
}

// Spec is what a user asks for in a new token.
type Spec struct {
	Name    string
	Origins []site.Origin
	Life    time.Duration
}

// Is reports whether text is meant as a personal access token.
func Is(text string) bool {
	return strings.HasPrefix(strings.TrimSpace(text), prefix)
}

// Create returns a new token. Only its hash is kept.
func (s *Service) Create(ctx context.Context, r firstfactor.Request, current *session.Session, spec Spec) (string, error) {
	if err := s.CheckCreate(ctx, current); err != nil {
		return "", err
	}
	name, origins := mfa.CleanName(spec.Name), spec.Origins
	switch {
	case name == "":
		return "", messages.InputError{Message: messages.New("token.name_missing")}
	case len(origins) == 0:
		return "", messages.InputError{Message: messages.New("token.applications_missing")}
	case spec.Life <= 0 || spec.Life > maxLife:
		return "", messages.InputError{Message: messages.New("token.too_long")}
	}
	for _, origin := range origins {
		if err := s.Admit(ctx, current, string(origin), r.Address); err != nil {
			return "", err
		}
	}

	behind, err := s.Sessions.Fork(ctx, current, s.Now().Add(spec.Life))
	if err != nil {
		return "", err
	}
	value := prefix + secret.NewToken()
	if err := s.Store.AddAccessToken(ctx, Token{SessionID: behind.ID, Hash: secret.Hash(value), Name: name, Origins: origins}); err != nil {
		return "", errors.Join(err, s.Sessions.EndByID(ctx, behind.ID))
	}
	event := r.Event(current.Event(audit.AccessTokenCreated))
	event.Detail = fmt.Sprint(name, " for ", origins)
	s.Audit.Record(ctx, event)
	return value, nil
}

// CheckCreate returns why a session cannot make a token now, or nil.
func (s *Service) CheckCreate(ctx context.Context, current *session.Session) error {
	if err := s.RequireFresh(ctx, current); err != nil {
		return err
	}
	existing, err := s.List(ctx, current.Principal.Subject())
	if err != nil {
		return err
	}
	if len(existing) >= maxPerUser {
		return messages.InputError{Message: messages.New("token.too_many", "Count", maxPerUser)}
	}
	// Without re-checks, a token would go on working after its account was closed.
	_, err = s.Pipeline.Recheck(ctx, current.Attempt, current.Principal.Result())
	if errors.Is(err, delegate.ErrUnsupported) {
		return messages.InputError{Message: messages.New("token.unsupported")}
	}
	return err
}

// Use returns the session behind a token that is good for an origin.
func (s *Service) Use(ctx context.Context, value string, origin site.Origin, from netip.Addr) (*session.Session, error) {
	token, err := s.Store.AccessTokenByHash(ctx, secret.Hash(strings.TrimSpace(value)))
	if err != nil {
		return nil, err
	}
	behind, err := s.Sessions.ByID(ctx, token.SessionID)
	if err != nil {
		return nil, err
	}
	event := firstfactor.Request{Address: from, Application: string(origin)}.Event(behind.Event(audit.Login))
	err = s.Door.CheckService(delegate.Basic)
	if err == nil && !slices.Contains(token.Origins, origin) {
		err = delegate.Refuse(delegate.NotAuthorized, "the token %q is not for this application", token.Name)
	}
	if err != nil {
		return nil, s.Audit.Failed(ctx, event, err)
	}
	if s.Now().Sub(token.Used) >= usePeriod {
		event.Detail = "access token " + token.Name
		s.Audit.Record(ctx, event)
		err = s.Store.MarkAccessTokenUsed(ctx, token.Hash, s.Now())
	}
	return behind, err
}

// Revoke ends one of the user's tokens, given its session's id.
func (s *Service) Revoke(ctx context.Context, r firstfactor.Request, current *session.Session, id string) error {
	own, err := s.List(ctx, current.Principal.Subject())
	i := slices.IndexFunc(own, func(t Token) bool { return t.SessionID == id })
	if i < 0 {
		return err
	}
	if err := s.Sessions.EndByID(ctx, id); err != nil {
		return err
	}
	event := r.Event(current.Event(audit.AccessTokenRevoked))
	event.Detail = own[i].Name
	s.Audit.Record(ctx, event)
	return nil
}
