package firstfactor

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// minLikelyPassword is the length from which a name is taken out of an error's text
// too. A shorter one would match parts of words.
const minLikelyPassword = 6

// Recorder is the audit log, with what logins need to record their failures.
type Recorder struct {
	*audit.Log
	Accounts Store
	Key      secret.Key
}

// Failed audits an error as a refused login or an outage, and returns it. Nil and a
// [messages.InputError] are not audited.
func (rec *Recorder) Failed(ctx context.Context, e audit.Event, err error) error {
	if _, typo := errors.AsType[messages.InputError](err); err == nil || typo {
		return err
	}
	e = e.Because(err)
	e.Kind = audit.LoginUnavailable
	if e.Reason != "" {
		e.Kind = audit.LoginRefused
		if e.AccountID != "" {
			// If the store is failing, Record logs that.
			_ = rec.Accounts.MarkFailure(ctx, e.AccountID, e.Reason, rec.Now())
		}
	}
	rec.Record(ctx, e)
	return err
}

// NameTag returns what the audit trail holds in place of a name that nobody is known
// to have, since it may be a password that was typed into the wrong field.
func (rec *Recorder) NameTag(typed string) string {
	tag := secret.Hash(rec.Key.For("typed name", delegate.NormalizeName(typed)).Tag())
	return "unknown:" + hex.EncodeToString(tag[:4])
}

// failedAs is like [Recorder.Failed], for an attempt whose event holds the name as it was typed.
func (c *Checker) failedAs(ctx context.Context, e audit.Event, result delegate.Result, err error) error {
	if err == nil || e.AccountID != "" || e.Username == "" || c.showsUser(result, err) || c.guessedAccount(ctx, delegate.Result{}, e.Username).ID != "" {
		return c.Audit.Failed(ctx, e, err)
	}
	typed := e.Username
	e.Username = c.Audit.NameTag(typed)
	var pairs []string
	for _, name := range []string{strings.TrimSpace(typed), delegate.NormalizeName(typed), result.LoginName} {
		if len(name) >= minLikelyPassword {
			pairs = append(pairs, name, e.Username)
		}
	}
	return c.Audit.Failed(ctx, e.Hiding(strings.NewReplacer(pairs...)), err)
}

// showsUser reports whether a backend's answer means that it knows the name. A lock
// does not, since unknown names are throttled too.
func (c *Checker) showsUser(result delegate.Result, err error) bool {
	switch delegate.ReasonOf(err) {
	case delegate.InvalidPassword, delegate.AccountDisabled, delegate.AccountExpired, delegate.AccountInactive, delegate.PasswordChangeRequired:
		return result.Source != ""
	case delegate.NotAuthorized:
		// From a backend it means a limit on that user, such as logon hours. A hook may say it of any name.
		if slices.ContainsFunc(c.Pipeline.Sources, func(s delegate.Source) bool { return s.Name == result.Source }) {
			return true
		}
	}
	return result.Username != ""
}

// Checked audits a dry run, with the error that it ended in, if any.
func (rec *Recorder) Checked(ctx context.Context, r Request, typedName string, user Accepted, err error) {
	event := r.Event(audit.Event{Kind: audit.PasswordChecked, Username: typedName, Backend: user.User.Source})
	if err != nil {
		event = event.Because(err)
	}
	rec.Record(ctx, event)
}
