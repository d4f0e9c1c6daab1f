package ldapbackend

import (
	"strconv"
	"strings"
	"time"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

const (
	accountDisabledBit = 0x2             // in userAccountControl
	permanentLock      = "000001010000Z" // in pwdAccountLockedTime

	// Windows counts ticks of 100 ns from 1601, too many for a time.Duration.
	windowsTicksPerSecond = 10_000_000
	windowsEpochToUnix    = 11_644_473_600

	secondsPerDay = 24 * 60 * 60
)

// barred returns the refusal for an account that an administrator has shut,
// whatever its password.
func barred(entry *ldap.Entry, now time.Time) error {
	switch {
	case number(entry, "userAccountControl")&accountDisabledBit != 0,
		strings.EqualFold(entry.GetEqualFoldAttributeValue("nsAccountLock"), "true"),
		entry.GetEqualFoldAttributeValue("pwdAccountLockedTime") == permanentLock:
		return delegate.Refuse(delegate.AccountDisabled, "the account is disabled")
	case hasExpired(entry, now):
		return delegate.Refuse(delegate.AccountExpired, "the account has expired")
	}
	if start, ok := timestamp(entry, "pwdStartTime"); ok && now.Before(start) {
		return delegate.Refuse(delegate.AccountInactive, "the account is not valid yet")
	}
	return nil
}

func hasExpired(entry *ldap.Entry, now time.Time) bool {
	ticks, days := number(entry, "accountExpires"), number(entry, "shadowExpire")
	return ticks > 0 && ticks/windowsTicksPerSecond-windowsEpochToUnix <= now.Unix() ||
		days > 0 && days <= now.Unix()/secondsPerDay ||
		hasPassed(entry, "pwdEndTime", now) || hasPassed(entry, "krbPrincipalExpiration", now)
}

// judge combines the outcome of a bind with what the entry says. Servers do
// not enforce every state that they store, nor name every one that they enforce.
func judge(outcome error, entry *ldap.Entry, now time.Time) error {
	reason := delegate.ReasonOf(outcome)
	if outcome != nil && reason == "" {
		return outcome
	}
	if refusal := barred(entry, now); refusal != nil {
		return refusal
	}
	switch {
	case reason == delegate.InvalidPassword && entry.GetEqualFoldAttributeValue("pwdAccountLockedTime") != "":
		// OpenLDAP admits to a lock only with ppolicy_use_lockout.
		return delegate.Refuse(delegate.AccountLocked, "the password policy has locked the account")
	case reason == delegate.UnknownUser:
		// The name was found here, so it must not pass to the next backend.
		return delegate.Refuse(delegate.InvalidCredentials, "the entry was found, but the server would not bind as it")
	case outcome == nil && hasPassed(entry, "krbPasswordExpiration", now):
		// FreeIPA lets an expired password bind without limit.
		return delegate.Refuse(delegate.PasswordChangeRequired, "the password has expired")
	}
	return outcome
}

func hasPassed(entry *ldap.Entry, attribute string, now time.Time) bool {
	end, ok := timestamp(entry, attribute)
	return ok && !now.Before(end)
}

// timestamp reads a generalized time. One that cannot be read is taken as long
// past, so that it ends an account rather than prolongs it.
func timestamp(entry *ldap.Entry, attribute string) (at time.Time, present bool) {
	value := entry.GetEqualFoldAttributeValue(attribute)
	if value == "" {
		return time.Time{}, false
	}
	at, err := ber.ParseGeneralizedTime([]byte(value))
	if err != nil {
		return time.Time{}, true
	}
	return at, true
}

// number reads an integer, or 0 where there is none.
func number(entry *ldap.Entry, attribute string) int64 {
	n, _ := strconv.ParseInt(entry.GetEqualFoldAttributeValue(attribute), 10, 64)
	return n
}
