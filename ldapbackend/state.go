package ldapbackend

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

const secondsPerDay = 24 * 60 * 60

// The refusals that several makes of directory have in common.
var (
	errWrongPassword   = delegate.Refuse(delegate.InvalidPassword, "wrong password")
	errPasswordExpired = delegate.Refuse(delegate.PasswordChangeRequired, "the password has expired")
	errDisabled        = delegate.Refuse(delegate.AccountDisabled, "the account is disabled")
	errExpired         = delegate.Refuse(delegate.AccountExpired, "the account has expired")
	errLocked          = delegate.Refuse(delegate.AccountLocked, "too many wrong passwords")
	errPolicyLock      = delegate.Refuse(delegate.AccountLocked, "the password policy has locked the account")
)

// A state is one way in which an entry can say that it may not log in.
type state struct {
	attributes []string

	// refusal returns nil if the state does not apply. Its reason decides when it counts:
	// PasswordChangeRequired only after a right password, AccountLocked only after a
	// refused one, and a disabled, expired or inactive account always.
	refusal func(entry *ldap.Entry, now time.Time) error
}

// stateOf returns the first refusal that has one of the reasons, or nil.
func (p *profile) stateOf(entry *ldap.Entry, now time.Time, reasons ...delegate.Reason) error {
	for _, s := range p.states {
		if refusal := s.refusal(entry, now); slices.Contains(reasons, delegate.ReasonOf(refusal)) {
			return refusal
		}
	}
	return nil
}

// accountRefusal returns the refusal for an account that is not in force, or nil.
func (l *layout) accountRefusal(entry *ldap.Entry) error {
	return l.stateOf(entry, l.now(), delegate.AccountDisabled, delegate.AccountExpired, delegate.AccountInactive)
}

// withAccountState combines the outcome of a bind with the state in the entry. Servers do
// not enforce every state that they store, nor report every one that they enforce.
func (l *layout) withAccountState(outcome error, entry *ldap.Entry) error {
	reason := delegate.ReasonOf(outcome)
	if outcome != nil && reason == "" {
		return outcome
	}
	if refusal := l.accountRefusal(entry); refusal != nil {
		return refusal
	}
	switch {
	case reason == delegate.InvalidPassword:
		return cmp.Or(l.stateOf(entry, l.now(), delegate.AccountLocked), outcome)
	case reason == delegate.UnknownUser:
		// The name was found here, so it must not pass to the next backend.
		return delegate.Refuse(delegate.InvalidCredentials, "the entry was found, but the server would not bind as it")
	case outcome == nil:
		return l.stateOf(entry, l.now(), delegate.PasswordChangeRequired)
	}
	return outcome
}

// endsAt is the state of an attribute that holds the time from which it refuses.
func endsAt(attribute string, reason delegate.Reason, detail string) state {
	return state{[]string{attribute}, func(entry *ldap.Entry, now time.Time) error {
		if end, ok := timestamp(entry, attribute); ok && !now.Before(end) {
			return &delegate.Refusal{Reason: reason, Detail: detail}
		}
		return nil
	}}
}

// The attributes of shadowAccount (RFC 2307) count days from 1970, as shadow(5) does. No
// server enforces them.
const shadowLastChange = "shadowLastChange"

var shadowExpiry = state{[]string{"shadowExpire"}, func(entry *ldap.Entry, now time.Time) error {
	if day := number(entry, "shadowExpire"); day > 0 && day <= dayOf(now) {
		return errExpired
	}
	return nil
}}

var shadowAgeing = state{[]string{shadowLastChange, "shadowMax", "shadowInactive", "pwdChangedTime", "createTimestamp"}, agedByShadow}

var errShadowMax = delegate.Refuse(delegate.PasswordChangeRequired, "the password is older than shadowMax")

func agedByShadow(entry *ldap.Entry, now time.Time) error {
	changed, set := shadowDays(entry, shadowLastChange)
	switch {
	case !set:
		return nil
	case changed == 0:
		return delegate.Refuse(delegate.PasswordChangeRequired, "the password must be changed, since shadowLastChange is 0")
	}
	// OpenLDAP leaves shadowLastChange to the client that changes a password, and many forget it.
	// Its own record counts too, except from when the entry was added: an import changes no password.
	created, known := timestamp(entry, "createTimestamp")
	if at, _ := timestamp(entry, "pwdChangedTime"); known && at.After(created.Add(time.Second)) {
		changed = max(changed, dayOf(at))
	}
	age, life := dayOf(now)-changed, number(entry, "shadowMax")
	if life <= 0 || age < life {
		return nil
	}
	if grace, set := shadowDays(entry, "shadowInactive"); set && age-life >= grace {
		return delegate.Refuse(delegate.AccountInactive, "the password expired longer ago than shadowInactive allows")
	}
	return errShadowMax
}

// shadowDays reads an attribute in which a negative number means the same as none.
func shadowDays(entry *ldap.Entry, attribute string) (days int64, set bool) {
	days, err := strconv.ParseInt(entry.GetEqualFoldAttributeValue(attribute), 10, 64)
	return days, err == nil && days >= 0
}

func dayOf(t time.Time) int64 { return t.Unix() / secondsPerDay }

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

// firstTimeOf reads the first of the attributes that an entry has. A first password often has
// no time, so profiles name the entry's creation last: the first change then moves it forward.
func firstTimeOf(attributes ...string) func(*ldap.Entry) time.Time {
	return func(entry *ldap.Entry) time.Time {
		for _, attribute := range attributes {
			if at, present := timestamp(entry, attribute); present {
				return at.UTC()
			}
		}
		return time.Time{}
	}
}
