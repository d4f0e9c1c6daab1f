package ldapbackend

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// ChangePassword changes a password as its owner would, giving the old one, so
// that the directory applies its whole policy. It never resets one.
func (b *Backend) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	if err := checkPassword(attempt.Password); err != nil {
		return err
	}
	// Given none, a server may invent a password (RFC 3062, section 3).
	if newPassword == "" || !utf8.ValidString(newPassword) || strings.Contains(newPassword, "\x00") {
		return policyError(messages.English("policy.ordinary_characters"))
	}
	change := passwordChange{old: attempt.Password, new: newPassword}
	if b.template != nil {
		return b.changeDirectly(ctx, id, attempt.Username, change)
	}

	a, err := b.locate(ctx, (*layout).userByID, id)
	if err != nil {
		return err
	}
	l := a.layout
	if err := l.accountRefusal(a.entry); err != nil {
		return err
	}
	change.dn = a.entry.DN
	var bound, dayRecorded bool
	err = a.home.once(ctx, asUser, func(c *conn) error {
		var outcome error
		bound, outcome = c.bind(ctx, l.knownMake, change.dn, change.old)
		outcome = l.withAccountState(outcome, a.entry)
		if !isRightPassword(outcome) {
			return outcome
		}
		if !bound {
			return nil
		}
		err := change.outcome(c.do(ctx, change.by(l.changeAsUser)), true)
		dayRecorded = err == nil && l.recordDayOfChange(ctx, c, a.entry) == nil
		return err
	})
	if err == nil && !bound {
		// The password is right but has expired, so the user cannot bind.
		err = a.home.once(ctx, asService, func(c *conn) error {
			return change.outcome(c.do(ctx, change.by(l.knownMake.changeAsService)), false)
		})
	}
	if _, ages := shadowDays(a.entry, shadowLastChange); err == nil && ages && !dayRecorded {
		b.reportDayOfChange(change.dn, a.home.once(ctx, asService, func(c *conn) error { return l.recordDayOfChange(ctx, c, a.entry) }))
	}
	return err
}

func (b *Backend) changeDirectly(ctx context.Context, id, typed string, change passwordChange) error {
	name, err := cleanName(typed)
	if err != nil {
		return err
	}
	bindName, _, err := b.template.bindName(name)
	if err != nil {
		return err
	}
	return b.asDirectUser(ctx, bindName, change.old, func(c *conn, l *layout, u *user, _ error) error {
		if u.id != id {
			return delegate.Refuse(delegate.InvalidUsername, "the name belongs to another account")
		}
		change.dn = u.entry.DN
		err := change.outcome(c.do(ctx, change.by(l.changeAsUser)), true)
		if err == nil {
			b.reportDayOfChange(change.dn, l.recordDayOfChange(ctx, c, u.entry))
		}
		return err
	})
}

type passwordChange struct{ dn, old, new string }

func (p passwordChange) by(method func(*ldap.Conn, passwordChange) error) func(*ldap.Conn) error {
	return func(client *ldap.Conn) error { return method(client, p) }
}

// changeByExtendedOperation builds the request of RFC 3062 itself, because go-ldap's takes no
// control, and without one 389 does not say which of its rules a password broke.
func changeByExtendedOperation(client *ldap.Conn, change passwordChange) error {
	fields := ber.NewSequence("")
	for tag, value := range []string{change.dn, change.old, change.new} {
		fields.AppendChild(ber.NewString(ber.ClassContext, ber.TypePrimitive, ber.Tag(tag), value, ""))
	}
	request := ldap.NewExtendedRequest("1.3.6.1.4.1.4203.1.11.1", fields)
	request.Controls = []ldap.Control{ldap.NewControlBeheraPasswordPolicy()}
	_, err := client.Extended(request)
	return err
}

// recordDayOfChange sets shadowLastChange to today, in an entry that has it. 389 does that
// itself, and OpenLDAP leaves it to the client.
func (l *layout) recordDayOfChange(ctx context.Context, c *conn, entry *ldap.Entry) error {
	if _, set := shadowDays(entry, shadowLastChange); !set {
		return nil
	}
	today := strconv.FormatInt(dayOf(l.now()), 10)
	if done, err := satisfied(ctx, c, entry.DN, equals(shadowLastChange, today)); done || err != nil {
		return err
	}
	request := ldap.NewModifyRequest(entry.DN, nil)
	request.Replace(shadowLastChange, []string{today})
	return c.do(ctx, func(client *ldap.Conn) error { return client.Modify(request) })
}

// reportDayOfChange only logs a failure, since the password has been changed by then.
func (b *Backend) reportDayOfChange(name string, err error) {
	if err != nil {
		b.config.Logger.Error("LDAP password changed, but shadowLastChange was not, so the user may be asked to change it again; "+
			"let users or the service account write that attribute", "dn", name, "error", err.Error())
	}
}

var errReadOnly = errors.New("it is read-only, so no password can be changed there; add a writable server to the URLs")

// outcome classifies the reply to a password change. byUser is false if the service
// account sent it.
func (p passwordChange) outcome(err error, byUser bool) error {
	r, answered := newReply(err, controlsOf(err))
	if err == nil || !answered {
		return err
	}
	if outcome := inAnyWords(r, func(of *profile) func(reply) error { return of.readChange }); outcome != nil {
		return outcome
	}
	var fix string
	switch {
	case r.code == ldap.LDAPResultInvalidCredentials:
		return errWrongPassword
	case r.code == ldap.LDAPResultReferral:
		return errReadOnly
	case byUser && (r.code == ldap.LDAPResultInsufficientAccessRights || r.policyError() == ldap.BeheraPasswordModNotAllowed):
		return policyError(messages.English("policy.no_permission"))
	case r.code == ldap.LDAPResultConstraintViolation && p.new == p.old:
		return policyError(messages.English("policy.reused")) // 389 gives no cause for this one
	case r.code == ldap.LDAPResultConstraintViolation:
		return policyError(r.brokenRule())
	case r.code == ldap.LDAPResultStrongAuthRequired, r.code == ldap.LDAPResultConfidentialityRequired:
		fix = encryptionFix
	case !byUser && (r.code == ldap.LDAPResultInsufficientAccessRights || r.code == ldap.LDAPResultUnwillingToPerform):
		fix = "to replace an expired password, allow grace logins or let the service account write userPassword"
	}
	return withFix(fmt.Errorf("changing the password: %w", err), fix)
}

// controlsOf returns the controls that came with a failure, which go-ldap does not decode.
func controlsOf(err error) (controls []ldap.Control) {
	const controlsIndex = 2 // after the message's id and the result
	result, ok := errors.AsType[*ldap.Error](err)
	if !ok || result.Packet == nil || len(result.Packet.Children) <= controlsIndex {
		return nil
	}
	for _, packet := range result.Packet.Children[controlsIndex].Children {
		if control, err := ldap.DecodeControl(packet); err == nil {
			controls = append(controls, control)
		}
	}
	return controls
}

func policyError(message string) error { return &delegate.PolicyError{Message: message} }

// brokenRule returns the message for a new password that was refused. The server's
// own text is not shown: it is written for administrators, and Windows gives only a code.
func (r reply) brokenRule() string {
	switch policy := r.policyError(); {
	case policy == ldap.BeheraPasswordInHistory, r.says("history", "already used", "not being changed", "reuse"):
		return messages.English("policy.reused")
	case policy == ldap.BeheraPasswordTooYoung, r.says("too young", "too soon", "minimum age"):
		return messages.English("policy.too_recent")
	case policy == ldap.BeheraPasswordTooShort, r.says("too short", "characters long"):
		return messages.English("policy.too_short")
	case policy == ldap.BeheraInsufficientPasswordQuality, r.says("quality", "complexity", "syntax"):
		return messages.English("policy.too_simple")
	}
	return messages.English("policy.unknown_rule")
}
