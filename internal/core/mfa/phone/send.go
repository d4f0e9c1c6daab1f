package phone

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/twofactor"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

const (
	maxTextBytes = 1000
	sendTimeout  = 45 * time.Second
)

// Hooks makes the code, and lets an operator's hooks change or deliver it.
type Hooks interface {
	SendToken(ctx context.Context, attempt delegate.Attempt, user delegate.Properties, token delegate.Token) (delegate.Token, error)
}

// Send implements [verifier.Sender].
func (p *Phone) Send(ctx context.Context, step verifier.Step) error {
	v, sent, to := p.verifier, step.Sent, p.Destination(step)
	if sent.To != to {
		*sent = verifier.Sent{Typed: sent.Typed, To: to}
	}
	event := step.Event
	event.Kind = audit.TextFailed
	switch err := v.Throttle.TakeText(ctx, v.TextLimits, p.user.AccountID, to, p.kindOf(sent)); {
	case errors.Is(err, throttle.ErrCoolingDown):
		sent.Problem = messages.English("sms.cooling_down")
		return nil
	case errors.Is(err, throttle.ErrTooManyTexts):
		sent.Problem = messages.English("sms.too_many")
		v.Audit.Record(ctx, event.Because(err))
		return nil
	case err != nil:
		return err
	}

	// The code is filled in after the hooks, which may change it.
	standard := messages.From(ctx).Text("sms.text",
		"Code", "{code}", "Name", "{name}", "Minutes", "{minutes}", "Count", max(int(v.Life.Minutes()), 1))
	token, err := v.Hooks.SendToken(ctx, step.Attempt, p.user.Properties, delegate.Token{
		Phone: to, PhoneProvider: p.user.Properties.PhoneProvider, Life: v.Life,
		Text: v.fill(step, cmp.Or(v.Messages[step.Attempt.Application], v.Messages[""], standard), "{code}"),
	})
	if err != nil {
		return errors.Join(err, v.Throttle.EndCoolDown(ctx, p.user.AccountID))
	}
	if !token.Delivered {
		err = v.deliver(ctx, step, token)
	}
	if err == nil {
		sent.Tag, sent.Expires, sent.Problem = p.tag(token.Code()), v.Now().Add(v.Life), ""
		sent.Digits = strings.Trim(token.Code(), "0123456789") == ""
		event.Kind, event.Detail = audit.CodeTexted, sms.Number(to).Masked()
		v.Audit.Record(ctx, event)
		return nil
	}

	sent.Problem = messages.English("sms.not_sent")
	v.Audit.Record(ctx, event.Because(err))
	if errors.Is(err, sms.ErrNoProvider) && step.OnlyChoice {
		return &delegate.Refusal{
			Reason: delegate.AccessDenied, Detail: "SMS is the only second factor, and " + err.Error(),
			Message: messages.English("sms.no_provider"),
		}
	}
	return v.Throttle.EndCoolDown(ctx, p.user.AccountID)
}

func (p *Phone) kindOf(sent *verifier.Sent) throttle.NumberKind {
	switch sent.To {
	case string(p.Confirmed):
		return throttle.ConfirmedNumber
	case sent.Typed:
		return throttle.TypedNumber
	}
	return throttle.ListedNumber
}

// fill replaces the placeholders in the text of a message.
func (v *Verifier) fill(step verifier.Step, text, code string) string {
	_, application, _ := strings.Cut(strings.Replace(step.Attempt.Application, "//", "", 1), ":")
	return strings.NewReplacer(
		"{code}", code, "{name}", v.Name, "{application}", cmp.Or(application, v.Name),
		"{minutes}", strconv.Itoa(max(int(v.Life.Minutes()), 1)),
	).Replace(strings.TrimSpace(text))
}

func (v *Verifier) deliver(ctx context.Context, step verifier.Step, token delegate.Token) error {
	if v.Sender == nil {
		return errors.New("no SMS sender is configured, and no hook delivered the code")
	}
	if len(token.Text) > maxTextBytes {
		return fmt.Errorf("the message is longer than %d bytes", maxTextBytes)
	}
	body := v.fill(step, token.Text, token.Code()) // a hook's own text may hold any placeholder

	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	return v.Sender.Send(ctx, sms.Message{
		To: sms.Number(token.Phone), Provider: token.PhoneProvider, Life: token.Life,
		// Phones fill in the code of this last line, and only on the host that it names.
		Text: body + "\n\n@" + step.Hostname + " #" + token.Code(),
	})
}

func (p *Phone) tag(code string) string {
	return p.verifier.Key.For("texted code", p.user.AccountID, strings.ToUpper(twofactor.NormalizeCode(code))).Tag()
}

func (p *Phone) check(step verifier.Step, code string) error {
	switch sent := step.Sent; {
	case sent.Tag == "" || sent.To != p.Destination(step):
		return verifier.Wrong("no code has been texted")
	case !secret.Equal(sent.Tag, p.tag(code)):
		return verifier.Wrong("the texted code is wrong")
	case !p.verifier.Now().Before(sent.Expires):
		return verifier.Wrong("the texted code has expired")
	}
	return nil
}
