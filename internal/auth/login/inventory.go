package login

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/twofactor/passkey"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

// Factor is an enrolled second factor, as it is stored.
type Factor struct {
	ID        string
	AccountID string
	Method    session.Method
	Name      string
	Created   time.Time

	// Sealed is a TOTP key, a passkey or a [phone].
	Sealed []byte

	// LastStep is the latest TOTP step, or passkey counter, that has been used.
	LastStep int64
}

// FactorStore keeps factors and recovery codes. Each method checks and writes in
// one atomic step. Those that take seen return [ErrOutOfStep] unless the account
// has that many factors.
type FactorStore interface {
	Factors(ctx context.Context, accountID string) ([]Factor, error)

	// AddFactor replaces any phone with a new one. With oweCodes it removes the recovery
	// codes, and notes that new ones are due.
	AddFactor(ctx context.Context, factor Factor, seen int, oweCodes bool) error

	// RemoveFactor also ends all trust in browsers, and takes the recovery codes
	// with the last factor.
	RemoveFactor(ctx context.Context, accountID, factorID string, seen int, now time.Time) error

	RenameFactor(ctx context.Context, accountID, factorID, name string) error

	// UseStep reports whether the step is later than the factor's last.
	UseStep(ctx context.Context, factorID string, step int64) (bool, error)

	UseRecoveryCode(ctx context.Context, accountID string, hash []byte) (bool, error)
	RecoveryCodes(ctx context.Context, accountID string) (RecoveryCodes, error)
	ReplaceRecoveryCodes(ctx context.Context, accountID string, hashes [][]byte, worth session.Method) error
}

// RecoveryCodes tells of an account's codes.
type RecoveryCodes struct {
	Left int

	// Worth is the factor on whose strength they were made.
	Worth session.Method

	// Owed is set if the user has enrolled, and no login has yet shown them codes.
	Owed bool
}

// phone is a number that the user has registered, or the backend's as it was pinned.
type phone struct {
	Number sms.Number `json:"number"`
	Pinned bool       `json:"pinned,omitempty"`
}

// inventory is all that a user can prove.
type inventory struct {
	enrolled []Factor
	codes    RecoveryCodes
	passkeys []passkey.Credential // in the order of their factors

	// usable are the methods that would work now.
	usable session.Methods

	// number is where codes go, and needsPin is set if it has never been used.
	number   sms.Number
	needsPin bool

	// confirmed is the stored number, which the user or an operator has vouched for.
	confirmed sms.Number

	// unconfirmed is a number from the backend that is not to be believed yet.
	unconfirmed sms.Number

	// hasPhone is set for a pinned number even if the backend's has changed.
	hasPhone bool

	unreadable error
}

func (s *Service) inventory(ctx context.Context, accountID string, user delegate.Properties) (have inventory, err error) {
	if have.enrolled, err = s.Store.Factors(ctx, accountID); err != nil {
		return have, err
	}
	var stored phone
	for _, factor := range have.enrolled {
		switch factor.Method {
		case session.SMS:
			stored, err = openFactor[phone](s, factor)
		case session.Passkey:
			var credential passkey.Credential
			credential, err = openFactor[passkey.Credential](s, factor)
			have.passkeys = append(have.passkeys, credential)
		}
		if err != nil {
			return have, err
		}
		// A method that is no longer offered still guards the enrolment of its successor.
		if factor.Method == session.TOTP || factor.Method == session.Passkey && s.Passkeys != nil {
			have.usable |= session.MethodsOf(factor.Method)
		}
	}
	if s.Policy.Methods.Has(session.SMS) {
		s.findNumber(&have, stored, user)
	}
	if have.codes, err = s.Store.RecoveryCodes(ctx, accountID); have.codes.Left > 0 {
		have.usable |= session.MethodsOf(session.RecoveryCode)
	}
	return have, err
}

// findNumber decides whether to believe the backend's number. Users can often edit
// their own, so whoever has the password could; it is believed only for a user
// who has nothing else and needs no link to enrol, and from then on only as it was.
func (s *Service) findNumber(have *inventory, stored phone, user delegate.Properties) {
	var listed sms.Number
	if user.Phone != "" {
		var err error
		if listed, err = s.Texts.parse(user.Phone); err != nil {
			have.unreadable = fmt.Errorf("the number in %s cannot be used: %w", cmp.Or(user.PhoneOrigin, "phone"), err)
		}
	}
	switch {
	case stored.Number != "" && !stored.Pinned:
		// The countries that may be texted can have changed since it was registered.
		if have.number, have.unreadable = s.Texts.parse(string(stored.Number)); have.unreadable != nil {
			have.unreadable = fmt.Errorf("the number that the user registered cannot be used: %w", have.unreadable)
		}
	case s.Texts.TrustBackend || listed == stored.Number:
		have.number = listed
	case len(have.enrolled) == 0 && !s.Policy.InvitationsOnly:
		have.number, have.needsPin = listed, true
	default:
		have.unconfirmed = listed
	}
	have.confirmed = stored.Number
	have.hasPhone = have.number != "" || stored.Number != ""
	if have.number != "" {
		have.usable |= session.MethodsOf(session.SMS)
	}
}

// exist reports whether the user has a factor, usable or not, that a password
// alone must not get past.
func (have inventory) exist() bool {
	return have.hasPhone || len(have.passkeys) > 0 || have.usable != 0
}

func (s *Service) factorKey(f Factor) secret.Key { return s.Key.For("factor", f.AccountID, f.ID) }

func openFactor[T any](s *Service, f Factor) (T, error) {
	value, err := secret.OpenJSON[T](s.factorKey(f), f.Sealed)
	if err != nil {
		err = fmt.Errorf("reading a %s factor: %w", f.Method, err)
	}
	return value, err
}

func newFactor[T any](s *Service, accountID string, method session.Method, name string, value T) (Factor, error) {
	f := Factor{ID: rand.Text(), AccountID: accountID, Method: method, Name: name, Created: s.Now()}
	var err error
	f.Sealed, err = secret.SealJSON(s.factorKey(f), value)
	return f, err
}
