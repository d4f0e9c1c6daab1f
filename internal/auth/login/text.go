package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/twofactor"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

const (
	defaultMessage = "{code} is your {name} code. It works for {minutes} minutes. Never share it."
	maxTextBytes   = 1000
	sendTimeout    = 45 * time.Second
)

// TextPolicy says how codes are sent by SMS.
type TextPolicy struct {
	Sender sms.Sender

	// Name is the installation's. Messages are templates by application, with
	// the one for all others under "".
	Name     string
	Messages map[string]string

	// Region is for numbers with no country code. Countries, if set, are the
	// only regions that are texted.
	Region    string
	Countries []string

	// SelfRegister lets users give a number. TrustBackend believes the backend's
	// without pinning it.
	SelfRegister, TrustBackend bool

	Life, CoolDown time.Duration

	// The most texts in an hour.
	PerAccount, PerNumber, Overall int
}

// text is the latest code of a login. Being part of that login binds it there,
// and spending the login's token spends it.
type text struct {
	// Typed is a number that the visitor is registering.
	Typed sms.Number `json:"typed,omitempty"`

	// Number is where a code was last sent, or meant to be.
	Number  sms.Number `json:"number,omitempty"`
	Tag     string     `json:"tag,omitempty"`
	Digits  bool       `json:"digits,omitempty"`
	Expires time.Time  `json:"expires,omitzero"`
	Problem string     `json:"problem,omitempty"`
}

func (t TextPolicy) parse(typed string) (sms.Number, error) {
	number, err := sms.ParseNumber(typed, t.Region)
	if err == nil && len(t.Countries) > 0 && !slices.Contains(t.Countries, number.Region()) {
		return "", fmt.Errorf("its country, %s, is not one that may be texted", number.Region())
	}
	return number, err
}

// SubmitNumber texts a code to a number that the visitor wants to register.
func (s *Service) SubmitNumber(ctx context.Context, b Browser, typed string) (Status, error) {
	return s.step(ctx, b, func(ctx context.Context, p pending, next plan) (Status, error) {
		if next.step != AskEnrolment || !next.choices.Has(session.SMS) || !s.Texts.SelfRegister {
			return Status{}, ErrOutOfStep
		}
		number, err := s.Texts.parse(typed)
		if err != nil {
			return Status{}, InputError("That is not a mobile number that we can text. Write it with its country code, such as +44.")
		}
		if err := s.spend(ctx, b); err != nil {
			return Status{}, err
		}
		p.Chosen, p.Text.Typed = session.SMS, number
		return s.advance(ctx, b, p)
	})
}

// Resend texts a new code, which replaces the last. The count of wrong codes stays.
func (s *Service) Resend(ctx context.Context, b Browser) (Status, error) {
	return s.step(ctx, b, func(ctx context.Context, p pending, next plan) (Status, error) {
		number := next.number(&p)
		if number == "" {
			return Status{}, ErrOutOfStep
		}
		err := s.spend(ctx, b)
		if err == nil {
			err = s.sendCode(ctx, b, &p, next, number)
		}
		if err != nil {
			return Status{}, err
		}
		return s.advance(ctx, b, p)
	})
}

var (
	errCoolingDown = errors.New("a code was sent a moment ago")
	errCapped      = errors.New("too many texts in an hour")
)

// sendCode notes a failure to send in p, where the visitor can see it and try
// again or switch. It returns only what ends the login.
func (s *Service) sendCode(ctx context.Context, b Browser, p *pending, next plan, number sms.Number) error {
	if p.Text.Number != number {
		p.Text = text{Typed: p.Text.Typed, Number: number}
	}
	event := p.event(b, audit.TextFailed)
	kind := listedNumber
	switch number {
	case next.factors.confirmed:
		kind = confirmedNumber
	case p.Text.Typed:
		kind = typedNumber
	}
	err := s.Throttle.text(ctx, s.Texts, p.AccountID, number, kind)
	switch {
	case errors.Is(err, errCoolingDown):
		p.Text.Problem = "A code was sent a moment ago. Wait a little before you ask for another."
		return nil
	case errors.Is(err, errCapped):
		p.Text.Problem = "Too many codes have been sent. Try again later."
		s.Audit.Record(ctx, event.Because(err))
		return nil
	case err != nil:
		return err
	}

	token, err := s.Pipeline.SendToken(ctx, p.Attempt, p.User.Properties, delegate.Token{
		Phone: string(number), PhoneProvider: p.User.PhoneProvider, Life: s.Texts.Life,
		Text: cmp.Or(s.Texts.Messages[p.Attempt.Application], s.Texts.Messages[""], defaultMessage),
	})
	if err != nil {
		return errors.Join(err, s.Throttle.endCoolDown(ctx, p.AccountID))
	}
	if !token.Delivered {
		err = s.send(ctx, p, token)
	}
	if err == nil {
		p.Text.Tag, p.Text.Expires, p.Text.Problem = s.codeTag(p, token.Code()), s.Now().Add(s.Texts.Life), ""
		p.Text.Digits = strings.Trim(token.Code(), "0123456789") == ""
		event.Kind, event.Detail = audit.CodeTexted, number.Masked()
		s.Audit.Record(ctx, event)
		return nil
	}

	p.Text.Problem = "We could not text you a code. Try again."
	s.Audit.Record(ctx, event.Because(err))
	if errors.Is(err, sms.ErrNoProvider) && next.choices == session.MethodsOf(session.SMS) {
		return &delegate.Refusal{
			Reason: delegate.AccessDenied, Detail: "SMS is the only second factor, and " + err.Error(),
			Message: "We do not know your phone provider, so we cannot text you a code. Ask your help desk.",
		}
	}
	return s.Throttle.endCoolDown(ctx, p.AccountID)
}

func (s *Service) send(ctx context.Context, p *pending, token delegate.Token) error {
	if s.Texts.Sender == nil {
		return errors.New("no SMS sender is configured, and no hook delivered the code")
	}
	if len(token.Text) > maxTextBytes {
		return fmt.Errorf("the message is longer than %d bytes", maxTextBytes)
	}
	_, application, _ := strings.Cut(strings.Replace(p.Attempt.Application, "//", "", 1), ":")
	body := strings.NewReplacer(
		"{code}", token.Code(), "{name}", s.Texts.Name, "{application}", cmp.Or(application, s.Texts.Name),
		"{minutes}", strconv.Itoa(max(int(token.Life.Minutes()), 1)),
	).Replace(strings.TrimSpace(token.Text))

	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	return s.Texts.Sender.Send(ctx, sms.Message{
		To: sms.Number(token.Phone), Provider: token.PhoneProvider, Life: token.Life,
		// Phones offer the code in this last line to the host that it names, and no other.
		Text: body + "\n\n@" + p.Origin.Hostname() + " #" + token.Code(),
	})
}

func (s *Service) codeTag(p *pending, code string) string {
	return s.Key.For("texted code", p.AccountID, strings.ToUpper(twofactor.NormalizeCode(code))).Tag()
}

func (s *Service) checkText(p pending, next plan, code string) error {
	switch {
	case p.Text.Tag == "" || p.Text.Number != next.number(&p):
		return wrong("no code has been texted")
	case !secret.Equal(p.Text.Tag, s.codeTag(&p, code)):
		return wrong("the texted code is wrong")
	case !s.Now().Before(p.Text.Expires):
		return wrong("the texted code has expired")
	}
	return nil
}

// textWasRead pins a number at its first use, and lets the next login be texted at once.
func (s *Service) textWasRead(ctx context.Context, p pending, next plan) error {
	if next.factors.needsPin {
		if err := s.pin(ctx, p.AccountID, next.factors.number, 0); err != nil {
			return err
		}
	}
	return s.Throttle.endCoolDown(ctx, p.AccountID)
}

func (s *Service) pin(ctx context.Context, accountID string, number sms.Number, seen int) error {
	factor, err := newFactor(s, accountID, session.SMS, number.Masked(), phone{Number: number, Pinned: true})
	if err != nil {
		return err
	}
	return s.Store.AddFactor(ctx, factor, seen, false)
}

// ErrOtherNumber means that the number to approve is not the one that the operator saw.
const ErrOtherNumber = InputError("Nothing was approved, because that is not the number that the backend now gives. Look at the user again.")

// ApproveNumber pins the number that the backend last gave for a user, and returns it.
// It must be the expected one, if that is given. If there is none to approve it returns
// an [InputError].
func (s *Service) ApproveNumber(ctx context.Context, accountID string, user delegate.Properties, expected string) (sms.Number, error) {
	factors, err := s.inventory(ctx, accountID, user)
	switch seen, _ := s.Texts.parse(expected); { // an unreadable one fits nothing
	case err != nil:
		return "", err
	case factors.unreadable != nil:
		return "", InputError("Nothing was approved: " + factors.unreadable.Error() + ".")
	case factors.unconfirmed == "":
		return "", InputError("No new number awaits approval. One is seen at the user's next try at logging in.")
	case expected != "" && seen != factors.unconfirmed:
		return "", ErrOtherNumber
	}
	return factors.unconfirmed, s.pin(ctx, accountID, factors.unconfirmed, len(factors.enrolled))
}

// NumberChange returns the number that a user has, and the one that awaits approval.
// They are whole, and so for operators only. Either may be empty.
func (s *Service) NumberChange(ctx context.Context, accountID string, user delegate.Properties) (from, to sms.Number, _ error) {
	factors, err := s.inventory(ctx, accountID, user)
	return factors.confirmed, factors.unconfirmed, err
}
