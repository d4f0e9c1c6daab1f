package mfa

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/phone"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/recovery"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

const (
	maxFactors   = 20
	maxNameChars = 64
)

// ErrChanged means that another request has changed the account's factors in the meantime.
var ErrChanged = errors.New("the account's factors have changed")

// Factor is an enrolled second factor, as it is stored.
type Factor struct {
	ID        string
	AccountID string
	Method    Method
	Name      string
	Created   time.Time

	// Sealed is the [verifier.Enrolment.Data], encrypted.
	Sealed []byte

	// LastStep is the [verifier.Enrolled.Counter].
	LastStep int64
}

// Store keeps factors and recovery codes. Each method checks and writes in one atomic
// step. Those that take seen return [ErrChanged] unless the account has that many factors.
type Store interface {
	recovery.Store

	Factors(ctx context.Context, accountID string) ([]Factor, error)

	// AddFactor replaces the old factor of a kind that is [Kind.OnePerUser]. With oweCodes
	// it also deletes the recovery codes, and notes that new ones are due.
	AddFactor(ctx context.Context, factor Factor, seen int, oweCodes bool) error

	// RemoveFactor also ends all trust in browsers. The last factor takes the recovery
	// codes with it.
	RemoveFactor(ctx context.Context, accountID, factorID string, seen int, now time.Time) error
	RenameFactor(ctx context.Context, accountID, factorID, name string) error

	// UseStep raises a factor's LastStep, and returns false if it was that high already.
	UseStep(ctx context.Context, factorID string, step int64) (bool, error)
}

// Config is what second factors work with.
type Config struct {
	// Offered are the methods that can be enrolled.
	Offered Methods

	// LinksOnly asks for an operator's link to enrol a second factor, if the user has none
	// or only weaker ones.
	LinksOnly bool

	// Demanded returns the sets of methods that rules name.
	Demanded func() []Methods

	// Name is the installation's, and LoginSite is its origin, if it has one.
	Name, LoginSite string

	// Drift is how many TOTP steps a phone's clock may be off by.
	Drift int
	Texts phone.Policy
	Hooks phone.Hooks

	Store    Store
	Throttle *throttle.Throttle
	Audit    *audit.Log
	Key      secret.Key
	Now      func() time.Time
}

// Service loads users' second factors.
type Service struct {
	Config
	verifiers map[Method]verifier.Verifier
}

// New returns a service with a verifier for each kind. One that is not offered has one
// too, since users must still prove such a factor before they enrol another.
func New(config Config) *Service {
	s := &Service{Config: config, verifiers: map[Method]verifier.Verifier{}}
	for _, kind := range table {
		s.verifiers[kind.Method] = kind.verifier(&s.Config)
	}
	return s
}

// Inventory is one user's second factors, as they were when it was loaded.
type Inventory struct {
	Enrolled []Factor

	// Usable are the methods that the user could prove now.
	Usable Methods

	// existing are the methods of which the user has a factor, usable or not, and
	// enrollable those of which they could add one.
	existing, enrollable Methods

	service   *Service
	accountID string
	byMethod  map[Method]verifier.Factors
}

// Load reads a user's second factors.
func (s *Service) Load(ctx context.Context, accountID string, properties delegate.Properties) (*Inventory, error) {
	enrolled, err := s.Store.Factors(ctx, accountID)
	if err != nil {
		return nil, err
	}
	have := &Inventory{Enrolled: enrolled, service: s, accountID: accountID, byMethod: map[Method]verifier.Factors{}}
	for _, f := range enrolled {
		if f.Method.kind() == &noKind {
			have.existing |= unknownMethod
		}
	}
	for _, kind := range table {
		factors, err := s.verifiers[kind.Method].Load(ctx, have.user(kind.Method, properties))
		if err != nil {
			return nil, err
		}
		have.byMethod[kind.Method] = factors
		d, method := factors.Describe(), MethodsOf(kind.Method)
		if d.Exists {
			have.existing |= method
		}
		if d.Usable {
			have.Usable |= method
		}
		if d.Enrollable {
			have.enrollable |= method
		}
	}
	return have, nil
}

// unknownMethod stands for a stored factor of a kind that this build does not have. It
// still counts as a factor, so that a password alone cannot replace it.
const unknownMethod Methods = 1 << 31

func (have *Inventory) user(method Method, properties delegate.Properties) verifier.User {
	s := have.service
	user := verifier.User{
		AccountID: have.accountID, Properties: properties, HasAnyFactor: len(have.Enrolled) > 0, Offered: s.Offered.Has(method),
		Add: func(ctx context.Context, e verifier.Enrolment) error {
			f, err := have.seal(method, e)
			if err != nil {
				return err
			}
			return s.Store.AddFactor(ctx, f, len(have.Enrolled), false)
		},
	}
	for _, f := range have.Enrolled {
		if f.Method == method {
			user.Enrolled = append(user.Enrolled, verifier.Enrolled{
				Counter: f.LastStep,
				Read:    func(into any) error { return s.open(f, into) },
				Advance: func(ctx context.Context, counter int64) (bool, error) { return s.Store.UseStep(ctx, f.ID, counter) },
			})
		}
	}
	return user
}

func (s *Service) keyOf(f Factor) secret.Key { return s.Key.For("factor", f.AccountID, f.ID) }

func (s *Service) open(f Factor, into any) error {
	data, err := secret.OpenJSON[json.RawMessage](s.keyOf(f), f.Sealed)
	if err == nil {
		err = json.Unmarshal(data, into)
	}
	if err != nil {
		return fmt.Errorf("reading a %s factor: %w", f.Method, err)
	}
	return nil
}

func (have *Inventory) seal(method Method, e verifier.Enrolment) (Factor, error) {
	s := have.service
	f := Factor{ID: rand.Text(), AccountID: have.accountID, Method: method, Name: e.Name, Created: s.Now(), LastStep: e.Counter}
	var err error
	f.Sealed, err = secret.SealJSON(s.keyOf(f), e.Data)
	return f, err
}

// Phone returns the user's phone, which operators manage too.
func (have *Inventory) Phone() *phone.Phone { return have.byMethod[SMS].(*phone.Phone) }

// Codes describes the user's recovery codes.
func (have *Inventory) Codes() recovery.Summary {
	return have.byMethod[RecoveryCode].(recovery.Codes).Summary
}

// Warnings returns what the audit trail should say of the factors, once in each login.
func (have *Inventory) Warnings() (events []audit.Event) {
	for _, kind := range table {
		if warning := have.byMethod[kind.Method].Describe().Warning; warning.Kind != "" {
			events = append(events, warning)
		}
	}
	return events
}

// IssueRecoveryCodes replaces an account's codes, and returns the new ones. They are as
// strong as the method that was proved for them; with none, they are weak.
func (s *Service) IssueRecoveryCodes(ctx context.Context, accountID string, proved Method) ([]string, error) {
	return recovery.Verifier{Store: s.Store}.Issue(ctx, accountID, string(cmp.Or(proved, SMS)))
}

// CleanName tidies the name that a user gives a factor or token. It cuts a long one short
// and does not refuse it, since an authenticator may have been used up by then.
func CleanName(typed string) string {
	name := []rune(strings.Join(strings.FieldsFunc(typed, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }), " "))
	return string(name[:min(len(name), maxNameChars)])
}
