package ldapbackend

import (
	"encoding/binary"
	"slices"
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

// accountRefusal returns the refusal for an account that is disabled, expired or not yet
// valid, or nil.
func accountRefusal(entry *ldap.Entry, now time.Time) error {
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

// withAccountState combines the outcome of a bind with the state in the entry. Servers do
// not enforce every state that they store, nor report every one that they enforce.
func withAccountState(outcome error, entry *ldap.Entry, now time.Time) error {
	reason := delegate.ReasonOf(outcome)
	if outcome != nil && reason == "" {
		return outcome
	}
	if refusal := accountRefusal(entry, now); refusal != nil {
		return refusal
	}
	switch {
	case reason == delegate.InvalidPassword && entry.GetEqualFoldAttributeValue("pwdAccountLockedTime") != "":
		// OpenLDAP reports a lock only with ppolicy_use_lockout.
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

// timestamp reads a generalized time. One that cannot be read counts as long past, so that
// it ends an account and never prolongs one.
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

const replicationMetadata = "replPropertyMetaData"

// passwordChanged returns when the password was last set, or zero if the
// directory does not tell.
func (l *layout) passwordChanged(entry *ldap.Entry) time.Time {
	if l.forest == nil {
		// A first password often has no time. The entry's creation time is used then, so
		// that the first change moves the time forward.
		for _, attribute := range l.passwordTimes {
			if at, present := timestamp(entry, attribute); present {
				return at.UTC()
			}
		}
		return time.Time{}
	}
	// pwdLastSet is only the fallback: "must change" sets it to zero, and clearing that
	// sets it to the present, although the password is the same.
	if metadata := entry.GetEqualFoldRawAttributeValue(replicationMetadata); len(metadata) > 0 {
		return windowsTime(passwordWritten(metadata))
	}
	return windowsTime(number(entry, "pwdLastSet") / windowsTicksPerSecond)
}

// passwordWritten returns the time of the last write to unicodePwd, in seconds
// from 1601, or 0. The layout is that of replPropertyMetaDataBlob in Samba's
// drsblobs.idl: a header, then a record for each attribute.
func passwordWritten(metadata []byte) int64 {
	const version, headerBytes, recordBytes, timeOffset, unicodePwd = 1, 16, 48, 8, 0x9005a
	if len(metadata) < headerBytes || binary.LittleEndian.Uint32(metadata) != version {
		return 0
	}
	for record := range slices.Chunk(metadata[headerBytes:], recordBytes) {
		if len(record) == recordBytes && binary.LittleEndian.Uint32(record) == unicodePwd {
			return int64(binary.LittleEndian.Uint64(record[timeOffset:])) //nolint:gosec // windowsTime checks the range.
		}
	}
	return 0
}

// windowsTime takes seconds from 1601. A time before 1970 or after 9999 is none.
func windowsTime(seconds int64) time.Time {
	const year10000 = 253_402_300_800
	if seconds <= windowsEpochToUnix || seconds >= windowsEpochToUnix+year10000 {
		return time.Time{}
	}
	return time.Unix(seconds-windowsEpochToUnix, 0).UTC()
}
