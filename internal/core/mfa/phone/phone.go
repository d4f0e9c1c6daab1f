// Package phone is the second factor of a code sent by SMS. This file decides which
// number is a user's, and send.go texts it.
package phone

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

// Policy says how codes are sent by SMS.
type Policy struct {
	Sender sms.Sender

	// Messages are templates by application, with the one for all others under "".
	Messages map[string]string

	// Region is for numbers with no country code. Countries, if set, are the
	// only regions that are texted.
	Region    string
	Countries []string

	// SelfRegister lets users give a number. TrustBackend believes the backend's
	// without pinning it.
	SelfRegister, TrustBackend bool

	// Life is how long a code works.
	Life time.Duration

	throttle.TextLimits
}

// Parse reads a number, and refuses one that may not be texted.
func (p Policy) Parse(typed string) (sms.Number, error) { return p.parseIn(typed, p.Region) }

func (p Policy) parseIn(text, region string) (sms.Number, error) {
	number, err := sms.ParseNumber(text, region)
	if err == nil && len(p.Countries) > 0 && !slices.Contains(p.Countries, number.Region()) {
		return "", fmt.Errorf("its country, %s, is not one that may be texted", number.Region())
	}
	return number, err
}

// Choose returns the one of a backend's numbers that is to be texted: the number in use if it is
// still listed, or else the first that may be texted. It returns "" if the user has none.
func (p Policy) Choose(user delegate.Properties, inUse sms.Number) (chosen sms.Number, unreadable error) {
	for _, text := range slices.Concat([]string{user.Phone}, user.OtherPhones) {
		if text == "" {
			continue
		}
		number, err := p.parseListed(text, user.PhoneRegion)
		// The number in use may date from before the user had a country.
		if inDefaultRegion, _ := p.Parse(text); inUse != "" && (number == inUse || inDefaultRegion == inUse) {
			return inUse, nil
		}
		chosen, unreadable = cmp.Or(chosen, number), cmp.Or(unreadable, err)
	}
	if chosen != "" {
		return chosen, nil
	}
	return "", unreadable
}

// parseListed reads a number in the user's own country, and in the default region only if that
// country has no such number. A landline there may be a stranger's mobile here.
func (p Policy) parseListed(text, country string) (sms.Number, error) {
	if strings.EqualFold(country, "UK") {
		country = "GB"
	}
	if sms.CheckRegion(country) != nil {
		return p.Parse(text)
	}
	number, err := p.parseIn(text, country)
	if errors.Is(err, sms.ErrNoSuchNumber) && p.Region != "" {
		return p.Parse(text)
	}
	return number, err
}

// Verifier implements [verifier.Verifier].
type Verifier struct {
	Policy

	// Name is the installation's, for the text.
	Name string

	// LinksOnly is set if a user with no second factor needs a link to enrol one.
	LinksOnly bool

	Hooks    Hooks
	Throttle *throttle.Throttle
	Audit    *audit.Log
	Key      secret.Key
	Now      func() time.Time
}

// stored is a number that the user has registered, or the backend's as it was pinned.
type stored struct {
	Number sms.Number `json:"number"`
	Pinned bool       `json:"pinned,omitempty"`
}

// Phone is one user's phone.
type Phone struct {
	// Number is where codes go. It is empty if there is no number to believe.
	Number sms.Number

	// Confirmed is the stored number, which the user or an operator has vouched for.
	Confirmed sms.Number

	// Unconfirmed is a number from the backend that the user or an operator must confirm.
	Unconfirmed sms.Number

	// Unreadable says why the user's number cannot be texted.
	Unreadable error

	// needsPin is set if Number is the backend's, and is to be stored at its first use.
	needsPin bool

	verifier *Verifier
	user     verifier.User
}

// Load implements [verifier.Verifier]. It returns a [*Phone].
func (v *Verifier) Load(_ context.Context, user verifier.User) (verifier.Factors, error) {
	var known stored
	for _, enrolled := range user.Enrolled {
		if err := enrolled.Read(&known); err != nil {
			return nil, err
		}
	}
	p := &Phone{verifier: v, user: user}
	if user.Offered {
		p.chooseNumber(known)
	}
	return p, nil
}

// chooseNumber decides whether to believe the backend's number. Users can often edit
// their own, and so could anyone who has their password. It is therefore believed only
// for a user who could enrol any factor with the password alone, and is then pinned.
func (p *Phone) chooseNumber(known stored) {
	v, properties := p.verifier, p.user.Properties
	listed, err := v.Choose(properties, known.Number)
	if err != nil {
		p.Unreadable = fmt.Errorf("the number in %s cannot be used: %w", cmp.Or(properties.PhoneOrigin, "phone"), err)
	}
	p.Confirmed = known.Number
	switch {
	case known.Number != "" && !known.Pinned:
		// The countries that may be texted can have changed since it was registered.
		p.Number, p.Unreadable = v.Parse(string(known.Number))
		if p.Unreadable != nil {
			p.Unreadable = fmt.Errorf("the number that the user registered cannot be used: %w", p.Unreadable)
		}
	case v.TrustBackend || listed == known.Number:
		p.Number = listed
	case !p.user.HasAnyFactor && !v.LinksOnly:
		p.Number, p.needsPin = listed, true
	default:
		p.Unconfirmed = listed
	}
}

// Describe implements [verifier.Factors].
func (p *Phone) Describe() verifier.Description {
	d := verifier.Description{
		Exists: p.Number != "" || p.Confirmed != "", Usable: p.Number != "",
		Enrollable:  p.Unconfirmed != "" || p.verifier.SelfRegister,
		WhyUnusable: verifier.Unusable("the user's phone number is gone or cannot be texted, and there is no other factor"),
		WhyNotEnrollable: &delegate.Refusal{
			Reason:  delegate.AccessDenied,
			Detail:  "SMS is the only second factor allowed, and the user has no usable phone number",
			Message: messages.English("sms.no_number"),
		},
	}
	if p.Unconfirmed != "" {
		d.WhyUnusable = &delegate.Refusal{
			Reason:  delegate.AccessDenied,
			Detail:  "the phone number differs from the one that was pinned, and there is no other factor; an operator must approve it",
			Message: messages.English("sms.number_changed"),
		}
	}
	if p.Unreadable != nil {
		d.Warning = audit.Event{Kind: audit.PhoneUnreadable}.Because(p.Unreadable)
	}
	return d
}

// Destination implements [verifier.Sender].
func (p *Phone) Destination(step verifier.Step) string {
	if step.Enrolling {
		return cmp.Or(string(p.Unconfirmed), step.Sent.Typed)
	}
	return string(p.Number)
}

// Prompt implements [verifier.Factors].
func (p *Phone) Prompt(step verifier.Step) (verifier.Prompt, error) {
	to, sent := p.Destination(step), step.Sent
	if to == "" {
		return verifier.Prompt{}, nil
	}
	return verifier.Prompt{Delivery: verifier.Delivery{
		Number: sms.Number(to).Masked(), Typed: step.Enrolling && to == sent.Typed,
		Waiting: sent.Tag != "" && sent.To == to, Digits: sent.Digits, Problem: sent.Problem,
	}}, nil
}

// Fits implements [verifier.Factors]. A hook can give a texted code any shape, even
// that of a recovery code.
func (p *Phone) Fits(step verifier.Step, answer verifier.Answer) verifier.Fit {
	switch {
	case !step.Shown || answer.Credential != "":
		return verifier.NoFit
	case step.Enrolling || p.check(step, answer.Code) == nil:
		return verifier.Fits
	}
	return verifier.MayFit
}

// Verify implements [verifier.Factors].
func (p *Phone) Verify(_ context.Context, step verifier.Step, answer verifier.Answer) error {
	return p.check(step, answer.Code)
}

// Enrol implements [verifier.Factors].
func (p *Phone) Enrol(ctx context.Context, step verifier.Step, answer verifier.Answer) (verifier.Enrolment, error) {
	err := p.verifier.Throttle.EnrolmentCode(ctx, p.user.AccountID, func() error { return p.check(step, answer.Code) })
	if err != nil {
		return verifier.Enrolment{}, err
	}
	number := sms.Number(p.Destination(step))
	return enrolment(number, number == p.Unconfirmed), nil
}

func enrolment(number sms.Number, pinned bool) verifier.Enrolment {
	return verifier.Enrolment{Name: number.Masked(), Data: stored{Number: number, Pinned: pinned}}
}

// Received implements [verifier.Sender]. It pins a number at its first use, and lets the
// next login be texted at once.
func (p *Phone) Received(ctx context.Context) error {
	if p.needsPin {
		if err := p.user.Add(ctx, enrolment(p.Number, true)); err != nil {
			return err
		}
	}
	return p.verifier.Throttle.EndCoolDown(ctx, p.user.AccountID)
}

// Approve pins the unconfirmed number, for an operator.
func (p *Phone) Approve(ctx context.Context) error {
	return p.user.Add(ctx, enrolment(p.Unconfirmed, true))
}
