package throttle

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"
)

// Why a text may not be sent.
var (
	ErrCoolingDown  = errors.New("a code was sent a moment ago")
	ErrTooManyTexts = errors.New("too many texts in an hour")
)

// TextLimits bound the texts that are sent.
type TextLimits struct {
	// CoolDown is the least time between two texts for an account.
	CoolDown time.Duration

	// The most texts in an hour.
	PerAccount, PerNumber, Overall int
}

// NumberKind says where a user's number came from. Anyone can claim someone else's
// number, so each kind has its own count of the texts to a number.
type NumberKind string

// The kinds. Their values are stored.
const (
	ConfirmedNumber NumberKind = "texts to"
	ListedNumber    NumberKind = "texts to a listed number"
	TypedNumber     NumberKind = "texts to a typed number"
)

// TakeText counts one text against each limit, or returns why it may not be sent.
// An account's first text in an hour ignores the limit on an unconfirmed number,
// which other people may have used up.
func (t *Throttle) TakeText(ctx context.Context, limits TextLimits, accountID, number string, kind NumberKind) error {
	capped := func(whose string) error { return fmt.Errorf("%w %s", ErrTooManyTexts, whose) }
	consume := func(perNumber int, more ...Quota) error {
		return t.Store.Consume(ctx, t.Now(), append(more,
			Quota{t.name("text cool-down", accountID), 1, limits.CoolDown, ErrCoolingDown},
			Quota{t.name("texts", accountID), limits.PerAccount, time.Hour, capped("for this account")},
			Quota{t.name(string(kind), number), perNumber, time.Hour, capped("to this number")},
			Quota{t.name("all texts"), limits.Overall, time.Hour, capped("in all")},
		)...)
	}
	if kind != ConfirmedNumber {
		errNotFirst := errors.New("not the first")
		if err := consume(math.MaxInt, Quota{t.name("first text", accountID), 1, time.Hour, errNotFirst}); !errors.Is(err, errNotFirst) {
			return err
		}
	}
	return consume(limits.PerNumber)
}

// EndCoolDown lets the account be texted again at once.
func (t *Throttle) EndCoolDown(ctx context.Context, accountID string) error {
	return t.Store.ClearFailures(ctx, t.name("text cool-down", accountID))
}
