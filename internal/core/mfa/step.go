package mfa

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/twofactor/passkey"
)

// secretBytes is the length of key that RFC 4226 recommends.
const secretBytes = 20

// State is what a login stores for its second factors between requests. The JSON
// names are those of the first release, so that logins under way survive an upgrade.
type State struct {
	Secret struct {
		Key []byte `json:"key"`
	} `json:"totp"`
	Challenge []byte                    `json:"challenge"`
	Sent      map[Method]*verifier.Sent `json:"sent,omitempty"`

	// FirstReleaseText is where that release kept Sent[SMS].
	FirstReleaseText *verifier.Sent `json:"text,omitempty"`
}

// NewState returns the state of a new login.
func NewState() State {
	var s State
	s.Secret.Key = make([]byte, secretBytes)
	rand.Read(s.Secret.Key)
	return s
}

// NewChallenge begins a step.
func (s *State) NewChallenge() { s.Challenge = passkey.NewChallenge() }

// SentBy returns the latest code of a method, to be read or changed.
func (s *State) SentBy(method Method) *verifier.Sent {
	if s.Sent == nil {
		s.Sent = map[Method]*verifier.Sent{}
	}
	if s.FirstReleaseText != nil {
		s.Sent[SMS], s.FirstReleaseText = s.FirstReleaseText, nil
	}
	if s.Sent[method] == nil {
		s.Sent[method] = new(verifier.Sent)
	}
	return s.Sent[method]
}

// ForgetCodes makes the codes that were sent worthless.
func (s *State) ForgetCodes() { s.Sent, s.FirstReleaseText = nil, nil }

// CarryOver keeps the secret and the live codes of the same user's earlier login.
func (s *State) CarryOver(earlier State, now time.Time) {
	s.Secret = earlier.Secret
	for _, kind := range table {
		if sent := earlier.SentBy(kind.Method); sent.Tag != "" && now.Before(sent.Expires) {
			*s.SentBy(kind.Method) = *sent
		}
	}
}

// Step is the step of a login at which the user proves or enrols one of the Choices.
type Step struct {
	Enrolling bool
	Choices   Methods

	// Shown is the method that the page asks for.
	Shown Method

	Username string
	Attempt  delegate.Attempt
	Hostname string
	Event    audit.Event
	State    *State
}

// at returns the user's factors of a method, and the step as they see it.
func (have *Inventory) at(step Step, method Method) (verifier.Factors, verifier.Step) {
	factors := have.byMethod[method]
	own := verifier.Step{
		Enrolling: step.Enrolling, Shown: step.Shown == method, OnlyChoice: step.Choices == MethodsOf(method),
		Username: step.Username, Attempt: step.Attempt, Hostname: step.Hostname, Event: step.Event,
		Challenge: step.State.Challenge, Secret: step.State.Secret.Key,
	}
	if _, sends := factors.(verifier.Sender); sends {
		own.Sent = step.State.SentBy(method)
	}
	return factors, own
}

// Prompt returns what the step's page shows.
func (have *Inventory) Prompt(step Step) (verifier.Prompt, error) {
	factors, own := have.at(step, step.Shown)
	return factors.Prompt(own)
}

// CanSend reports whether the shown method sends a code, and knows where to.
func (have *Inventory) CanSend(step Step) bool {
	factors, own := have.at(step, step.Shown)
	sender, ok := factors.(verifier.Sender)
	return ok && sender.Destination(own) != ""
}

// Send sends the step's code, if it has one. Unless again is set, it sends nothing to a
// destination that this login has tried already.
func (have *Inventory) Send(ctx context.Context, step Step, again bool) error {
	if !have.CanSend(step) {
		return nil
	}
	factors, own := have.at(step, step.Shown)
	if sender := factors.(verifier.Sender); again || sender.Destination(own) != own.Sent.To {
		return sender.Send(ctx, own)
	}
	return nil
}

// methodOf returns the method that an answer fits best. Among equals the shown one wins,
// and then the order of preference.
func (have *Inventory) methodOf(step Step, answer verifier.Answer) Method {
	fit := func(method Method) verifier.Fit {
		factors, own := have.at(step, method)
		return factors.Fits(own, answer)
	}
	best, bestFit := step.Shown, fit(step.Shown)
	for _, kind := range table {
		if f := fit(kind.Method); f > bestFit {
			best, bestFit = kind.Method, f
		}
	}
	return best
}

// Verify checks an answer under the limits on guessing, and returns what it proves. The
// caller then spends the step, and calls [Inventory.Verified].
func (have *Inventory) Verify(ctx context.Context, step Step, answer verifier.Answer) (Proved, error) {
	return have.verify(ctx, step, have.methodOf(step, answer), answer)
}

// VerifyCode checks a code that came with the password, in a login that has no pages.
func (have *Inventory) VerifyCode(ctx context.Context, method Method, code string) (Proved, error) {
	return have.verify(ctx, Step{Choices: MethodsOf(method), Shown: method, State: new(State)}, method, verifier.Answer{Code: code})
}

func (have *Inventory) verify(ctx context.Context, step Step, method Method, answer verifier.Answer) (Proved, error) {
	limit := have.service.Throttle.Code
	if method.Strength() == Weak {
		limit = have.service.Throttle.WeakCode
	}
	err := limit(ctx, have.accountID, func() error {
		if !step.Choices.Has(method) {
			return verifier.Wrong("a %s was sent where none will do", method)
		}
		factors, own := have.at(step, method)
		return factors.Verify(ctx, own, answer)
	})
	if err != nil {
		return Proved{}, err
	}
	proved := Proved{Method: method}
	if method == RecoveryCode {
		proved = have.codeProof()
	}
	proved.At = have.service.Now()
	return proved, nil
}

// Verified does what follows a proof, and reports whether the login is to end with the
// recovery codes that the user is owed. A weak proof gets none if the user has a better factor.
func (have *Inventory) Verified(ctx context.Context, method Method) (owesCodes bool, err error) {
	if sender, ok := have.byMethod[method].(verifier.Sender); ok {
		err = sender.Received(ctx)
	}
	return have.Codes().Owed && (method.Strength() != Weak || !have.HasStrong()), err
}

// Confirm returns the new factor that an answer shows to be working, under the name that
// the user typed. [Inventory.Add] stores it.
func (have *Inventory) Confirm(ctx context.Context, step Step, answer verifier.Answer, name string) (Factor, error) {
	method := have.methodOf(step, answer)
	if !step.Choices.Has(method) {
		return Factor{}, verifier.Wrong("a %s was sent to confirm an enrolment", method)
	}
	factors, own := have.at(step, method)
	enrolment, err := factors.Enrol(ctx, own, answer)
	if err != nil {
		return Factor{}, err
	}
	enrolment.Name = cmp.Or(enrolment.Name, CleanName(name), messages.From(ctx).Render(method.kind().Words.Name))
	return have.seal(method, enrolment)
}

// Add stores a confirmed factor, and reports whether the user is now owed recovery codes.
// They are issued at the first enrolment, and again at the first of a strong factor, to
// replace the weak codes. Where links are required, only an enrolment with a link yields
// codes.
func (have *Inventory) Add(ctx context.Context, f Factor, byLink bool) (owesCodes bool, _ error) {
	first := len(have.Enrolled) == 0 || !f.Method.IsWeak() && !have.HasStrong()
	owesCodes = first && (byLink || !have.service.LinksOnly)
	return owesCodes, have.service.Store.AddFactor(ctx, f, len(have.Enrolled), owesCodes)
}
