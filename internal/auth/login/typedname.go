package login

import (
	"context"
	"encoding/hex"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// minLikelyPassword is the length from which a name is taken out of an error's text
// too. A shorter one would match parts of words.
const minLikelyPassword = 6

// NameTag returns what the audit trail holds in place of a name that nobody is known
// to have, since it may be a password that was typed into the wrong field.
func (s *Service) NameTag(typed string) string {
	tag := secret.Hash(s.Key.For("typed name", delegate.NormalizeName(typed)).Tag())
	return "unknown:" + hex.EncodeToString(tag[:4])
}

// failedAs is like failed, for an attempt whose event holds the name as it was typed.
func (s *Service) failedAs(ctx context.Context, e audit.Event, result delegate.Result, err error) error {
	if err == nil || e.AccountID != "" || e.Username == "" || showsUser(result, err) || s.guessedAccount(ctx, delegate.Result{}, e.Username).ID != "" {
		return s.failed(ctx, e, err)
	}
	typed := e.Username
	e.Username = s.NameTag(typed)
	var pairs []string
	for _, name := range []string{strings.TrimSpace(typed), delegate.NormalizeName(typed), result.LoginName} {
		if len(name) >= minLikelyPassword {
			pairs = append(pairs, name, e.Username)
		}
	}
	return s.failed(ctx, e.Hiding(strings.NewReplacer(pairs...)), err)
}

// showsUser reports whether a backend's answer means that it knows the name. A lock
// does not, since unknown names are throttled too.
func showsUser(result delegate.Result, err error) bool {
	switch delegate.ReasonOf(err) {
	case delegate.InvalidPassword, delegate.AccountDisabled, delegate.AccountExpired, delegate.AccountInactive, delegate.PasswordChangeRequired:
		return result.Source != ""
	}
	return result.Username != ""
}
