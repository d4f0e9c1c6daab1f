// Package sms delivers text messages. Read a number with [ParseNumber], and hand
// a [Message] to a [Sender] or to a [Chain] of them.
//
// No error from this package holds a message's text, a credential or a full
// number, so errors can be logged as they are.
package sms

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"
)

const maxTextLength = 1600 // characters; Twilio's limit, and far more than a code needs

// Message is one text for one phone.
type Message struct {
	To Number
	// Provider is the user's phone provider, for gateways that need it.
	Provider string
	Text     string
	// Life is how long delivery is worth trying. Zero leaves it to the gateway.
	Life time.Duration
}

// check refuses a malformed text, and a Number that is not in E.164 form. Kannel would
// take one with a space in it for several recipients.
func (m Message) check() error {
	switch {
	case !e164.MatchString(string(m.To)):
		return errors.New("the recipient is not a number in E.164 form")
	case m.Text == "" || !utf8.ValidString(m.Text) || utf8.RuneCountInString(m.Text) > maxTextLength:
		return fmt.Errorf("the text must be 1 to %d characters of UTF-8", maxTextLength)
	}
	return nil
}

// lifeIn rounds the message's life up to whole units.
func (m Message) lifeIn(unit time.Duration) int64 {
	if m.Life <= 0 {
		return 0
	}
	return int64((m.Life-1)/unit) + 1
}

// A Sender hands messages to a gateway. It must be safe for concurrent use.
type Sender interface {
	// Send returns nil once the gateway has accepted the message, which is no
	// proof of delivery. Nor is an error proof that nothing was sent. The error
	// is logged, so it must not hold the text, a credential or the full number.
	Send(ctx context.Context, message Message) error
}

// ErrNoProvider means that a sender needs the user's phone provider, and that it
// is missing or not in the sender's table. Trying again cannot help.
var ErrNoProvider = errors.New("the user's phone provider is missing or not in the table")

// Chain is a list of senders, the preferred one first.
type Chain []Sender

// Send asks each sender once, in order, until one accepts or ctx ends.
//
// It moves on after a sender's time-out too, although that message may have
// gone: the same code arriving twice does no harm, whereas a gateway that hangs
// would otherwise keep everyone from the one that works.
//
// The error is [ErrNoProvider] only if every sender said so.
func (c Chain) Send(ctx context.Context, message Message) error {
	if len(c) == 0 {
		return errors.New("no SMS sender is configured")
	}
	var failures []string
	onlyProvider := true
	for i, sender := range c {
		if ctx.Err() != nil {
			onlyProvider = false
			failures = append(failures, fmt.Sprintf("sender %d: not tried", i+1))
			continue
		}
		err := sender.Send(ctx, message)
		if err == nil {
			return nil
		}
		onlyProvider = onlyProvider && errors.Is(err, ErrNoProvider)
		// Kept as text: wrapped, one sender's ErrNoProvider would hide another's outage.
		failures = append(failures, fmt.Sprintf("sender %d: %v", i+1, err))
	}
	switch summary := strings.Join(failures, "; "); {
	case onlyProvider:
		return ErrNoProvider
	case ctx.Err() != nil:
		return fmt.Errorf("%w: %s", ctx.Err(), summary)
	default:
		return errors.New(summary)
	}
}
