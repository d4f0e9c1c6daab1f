package ldapbackend

import (
	"context"
	"encoding/binary"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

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
		return &delegate.PolicyError{Message: messages.English("policy.ordinary_characters")}
	}
	change := passwordChange{old: attempt.Password, new: newPassword}
	if b.template != nil {
		return b.changeDirectly(ctx, id, attempt.Username, change)
	}

	a, err := b.locate(ctx, (*layout).userByID, id)
	if err != nil {
		return err
	}
	if err := accountRefusal(a.entry, b.config.Now()); err != nil {
		return err
	}
	var bound bool
	err = a.home.once(ctx, asUser, func(c *conn) error {
		var outcome error
		bound, outcome = c.bind(ctx, a.layout.product, a.entry.DN, change.old)
		outcome = withAccountState(outcome, a.entry, b.config.Now())
		if !isRightPassword(outcome) {
			return outcome
		}
		if !bound {
			return nil
		}
		return changeOutcome(c.do(ctx, change.request(a.layout, a.entry.DN)), true)
	})
	if err != nil || bound {
		return err
	}
	// The password is right but has expired, so the user cannot bind. The service account
	// sends the change.
	return changeOutcome(a.home.modifyAsService(ctx, change.request(a.layout, a.entry.DN)), false)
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
		return changeOutcome(c.do(ctx, change.request(l, u.entry.DN)), true)
	})
}

type passwordChange struct{ old, new string }

func (p passwordChange) request(l *layout, userDN string) func(*ldap.Conn) error {
	return func(client *ldap.Conn) error {
		if l.forest == nil {
			_, err := client.PasswordModify(ldap.NewPasswordModifyRequest(userDN, p.old, p.new))
			return err
		}
		// Delete and add is a change. Replace would be a reset, which skips the
		// history and needs rights that a service account should not have.
		request := ldap.NewModifyRequest(userDN, nil)
		request.Delete("unicodePwd", []string{windowsPassword(p.old)})
		request.Add("unicodePwd", []string{windowsPassword(p.new)})
		return client.Modify(request)
	}
}

// windowsPassword is the password in double quotes, as UTF-16LE.
func windowsPassword(password string) string {
	var encoded []byte
	for _, unit := range utf16.Encode([]rune(`"` + password + `"`)) {
		encoded = binary.LittleEndian.AppendUint16(encoded, unit)
	}
	return string(encoded)
}

// changeOutcome classifies the reply to a password change. byUser is false if the service
// account sent it.
func changeOutcome(err error, byUser bool) error {
	code, answered := resultOf(err)
	if err == nil || !answered {
		return err
	}
	text := strings.ToLower(diagnostic(err))
	var fix string
	switch {
	case strings.HasPrefix(text, "00000056"), code == ldap.LDAPResultInvalidCredentials:
		return delegate.Refuse(delegate.InvalidPassword, "wrong password")
	case strings.HasPrefix(text, "00000775"):
		return delegate.Refuse(delegate.AccountLocked, "too many wrong passwords")
	case strings.HasPrefix(text, "00000005"), code == ldap.LDAPResultInsufficientAccessRights && byUser:
		return &delegate.PolicyError{Message: messages.English("policy.no_permission")}
	case strings.HasPrefix(text, "0000052d"), code == ldap.LDAPResultConstraintViolation:
		return &delegate.PolicyError{Message: policyMessage(text)}
	case code == ldap.LDAPResultStrongAuthRequired, code == ldap.LDAPResultConfidentialityRequired:
		fix = encryptionFix
	case code == ldap.LDAPResultReferral:
		fix = "this server is a read-only copy; list a writable one first"
	case !byUser && (code == ldap.LDAPResultInsufficientAccessRights || code == ldap.LDAPResultUnwillingToPerform):
		fix = "to replace an expired password, allow grace logins or let the service account write userPassword"
	}
	return withFix(fmt.Errorf("changing the password: %w", err), fix)
}

// policyMessage turns a server's error into a message for the user. The server's own text
// is not shown: it is written for administrators, and Windows gives only a code.
func policyMessage(text string) string {
	mentions := func(phrases ...string) bool {
		for _, phrase := range phrases {
			if strings.Contains(text, phrase) {
				return true
			}
		}
		return false
	}
	switch {
	case mentions("history", "already used", "not being changed", "reuse"):
		return messages.English("policy.reused")
	case mentions("too young", "too soon", "minimum age"):
		return messages.English("policy.too_recent")
	case mentions("too short", "characters long"):
		return messages.English("policy.too_short")
	case mentions("quality", "complexity", "syntax"):
		return messages.English("policy.too_simple")
	}
	return messages.English("policy.unknown_rule")
}
