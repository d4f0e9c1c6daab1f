// Package verifier is the contract between logins and one kind of second factor. A
// kind implements [Verifier] in a package of its own, and gets a row in the table of
// package mfa.
//
// A verifier only checks answers. Its caller limits the guesses, keeps each step from
// being used twice, stores what is enrolled, and decides who may enrol what.
package verifier

import (
	"context"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// Verifier is one kind of second factor, as it is configured.
type Verifier interface {
	// Load returns what a user has of this kind, which may be nothing.
	Load(ctx context.Context, user User) (Factors, error)
}

// Factors are one user's factors of one kind. A wrong answer is refused with [Wrong];
// any other error means that it could not be checked.
type Factors interface {
	Describe() Description

	// Prompt returns what the page shows for a step.
	Prompt(step Step) (Prompt, error)

	// Fits says whether an answer looks like one for this kind.
	Fits(step Step, answer Answer) Fit

	// Verify returns nil if the answer proves one of the factors.
	Verify(ctx context.Context, step Step, answer Answer) error

	// Enrol returns the new factor that an answer shows to be working.
	Enrol(ctx context.Context, step Step, answer Answer) (Enrolment, error)
}

// Sender is implemented by the [Factors] of a kind that sends the user a code.
type Sender interface {
	// Destination returns where the step's code goes, or "" if that is not known yet.
	Destination(step Step) string

	// Send sends a new code and records it in step.Sent. A failure that the user can
	// retry is recorded there too; an error ends the login.
	Send(ctx context.Context, step Step) error

	// Received is called after a right code has proved the factor.
	Received(ctx context.Context) error
}

// User is whose factors are loaded.
type User struct {
	AccountID  string
	Properties delegate.Properties

	// Enrolled are the user's stored factors of this kind, the oldest first.
	Enrolled []Enrolled

	// HasAnyFactor is set if the user has a stored factor of any kind.
	HasAnyFactor bool

	// Offered is set if the operator offers this kind.
	Offered bool

	// Add stores a factor that the user did not enrol themselves.
	Add func(context.Context, Enrolment) error
}

// Enrolled is a stored factor.
type Enrolled struct {
	// Counter is the highest time step or signature counter that has been used.
	Counter int64

	// Read decodes the [Enrolment.Data] into a pointer.
	Read func(into any) error

	// Advance raises the counter, and returns false if it was that high already.
	Advance func(ctx context.Context, counter int64) (bool, error)
}

// Enrolment is a factor to store.
type Enrolment struct {
	// Name, if set, is used in place of the one that the user typed.
	Name string

	// Data is stored as encrypted JSON.
	Data    any
	Counter int64
}

// Description is what a user has of one kind.
type Description struct {
	// Exists is set if the user has such a factor, even one that cannot be used now. A
	// password alone then changes nothing in the account.
	Exists bool

	// Usable is set if the user could prove one now, and Enrollable if they could add one.
	Usable, Enrollable bool

	// WhyUnusable and WhyNotEnrollable, if set, replace the general refusals.
	WhyUnusable, WhyNotEnrollable *delegate.Refusal

	// Warning, if it has a kind, is audited once in each login.
	Warning audit.Event
}

// Step is the step of a login at which a factor is proved or enrolled.
type Step struct {
	Enrolling bool

	// Shown is set if the page asks for this kind, and OnlyChoice if it offers no other.
	Shown, OnlyChoice bool

	Username string
	Attempt  delegate.Attempt

	// Hostname is that of the login page.
	Hostname string

	// Event names the user, the address and the application, for the audit trail.
	Event audit.Event

	// Challenge is random, and new at each step.
	Challenge []byte

	// Secret is random, for a key that the user is shown at enrolment. It stays the same
	// if they start the login again, since they may have copied it already.
	Secret []byte

	// Sent is the login's latest code of this kind. It is nil unless the kind is a [Sender].
	Sent *Sent
}

// Sent is a code that was sent. It is stored in the login, so it works for no other.
type Sent struct {
	// Typed is a destination that the user is registering.
	Typed string `json:"typed,omitempty"`

	// To is where a code was last sent, or meant to be.
	To string `json:"number,omitempty"`

	// Tag is a keyed hash of the code, and Digits is set if the code has no letters.
	Tag     string    `json:"tag,omitempty"`
	Digits  bool      `json:"digits,omitempty"`
	Expires time.Time `json:"expires,omitzero"`

	// Problem tells the user why the latest code was not sent.
	Problem string `json:"problem,omitempty"`
}

// Answer is what the user sent: a typed code, or JSON from the page's script.
type Answer struct{ Code, Credential string }

// Fit is how well an answer's shape fits a kind. The answer goes to the kind that it
// fits best, since the page may be older than the user's latest choice.
type Fit int

// The degrees of fit.
const (
	NoFit Fit = iota
	MayFit
	Fits
)

// Prompt is what a step's page shows.
type Prompt struct {
	// Key is to be typed into an app, and KeyLink holds it for a QR code.
	Key, KeyLink string

	// Options are JSON for the page's script.
	Options string

	Delivery Delivery
}

// Delivery is how the latest code was sent. Operators' templates read it as .Text.
type Delivery struct {
	// Number is masked, and empty while the user is yet to give one.
	Number string

	// Typed is set if the user gave the number, and may give another.
	Typed bool

	// Waiting is set while there is a code to enter, and Digits if it has no letters.
	Waiting, Digits bool

	// Problem says why the latest code was not sent.
	Problem string
}

// Wrong returns the refusal of a wrong answer. The text is for the audit trail.
func Wrong(format string, args ...any) error {
	return delegate.Refuse(delegate.InvalidCredentials, format, args...)
}

// Unusable returns the refusal of a user whose only factor cannot be used. The cause is
// for the audit trail.
func Unusable(cause string) *delegate.Refusal {
	return &delegate.Refusal{
		Reason: delegate.AccessDenied, Detail: cause + "; put that right, or reset their factors",
		Message: messages.English("factor.unusable"),
	}
}
