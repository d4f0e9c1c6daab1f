package login

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

// Wrong codes are forgotten only by a right one. Waits alone would let someone
// who has the password guess for ever, so there is also a stop, at the figure
// that NIST SP 800-63B allows.
const (
	freeCodeFailures = 5
	firstCodeWait    = 30 * time.Second
	longestCodeWait  = time.Hour
	maxCodeFailures  = 100
	untilLifted      = 100 * 365 * 24 * time.Hour
)

// An account's two counts of wrong passwords.
const (
	anyBrowser   = "password"
	knownBrowser = "password in a known browser"
)

// Failures is a count of wrong guesses.
type Failures struct {
	Count   int
	Last    time.Time
	Expires time.Time
}

// Worth says which counts give way when a flood of guesses makes too many, the
// lowest first.
type Worth int

// The worths. The zero value never gives way.
const (
	GuardsAccount  Worth = -iota
	guardsStranger       // an address, or a name that has no account yet
	guardsNobody         // a name that no backend knows
)

// Failure is one wrong guess.
type Failure struct {
	Counter     string
	At, Expires time.Time
	Worth       Worth

	// Extends moves the expiry of a count that is running.
	Extends bool
}

// ThrottleStore keeps counts. One that has expired reads, and restarts, as zero.
type ThrottleStore interface {
	Failures(ctx context.Context, counter string, now time.Time) (Failures, error)

	// AddFailure returns the new count.
	AddFailure(ctx context.Context, failure Failure) (int, error)

	AccountByKey(ctx context.Context, backend, id, username string) (account.Account, error)

	ClearFailures(ctx context.Context, counters ...string) error

	// Consume takes one from every quota, or from none and returns the error of
	// the first that is used up.
	Consume(ctx context.Context, now time.Time, quotas ...Quota) error
}

// Quota is how often something may happen in a period.
type Quota struct {
	Counter  string
	Limit    int
	Period   time.Duration
	Exceeded error
}

// Throttle limits guesses. Only a guess that was tried and found wrong counts.
type Throttle struct {
	Store    ThrottleStore
	InFlight *InFlight
	Leases   Leases // nil unless nodes share the store
	Key      secret.Key
	Now      func() time.Time

	// An account takes AccountLimit wrong passwords, and no more until Wait has
	// passed since the last. That is how directories count, so a lower limit
	// and an equal wait keep their own lockout from ever tripping.
	AccountLimit int
	Wait         time.Duration

	// An address may send AddressLimit wrong passwords in each Wait.
	AddressLimit int
}

// counter is one count and its rules.
type counter struct {
	name string

	// allows returns how many guesses may be tried now, or a refusal. If it is
	// nil the count is kept and not enforced.
	allows func(Failures) (int, error)

	life time.Duration

	// consecutive is set if a right guess clears the count, and a wrong one
	// starts its life again.
	consecutive bool

	// local is set if each node may go by its own tries in flight.
	local bool

	// worth is asked only after a wrong guess. If it is nil, the count guards an account.
	worth func() Worth
}

// password guards one try of a password with one backend or hook. That it does not know
// the name is no failure yet, since the next may.
func (t *Throttle) password(ctx context.Context, try delegate.Try, known bool) error {
	counters := t.passwordCounters(try.Source, try.Key, known, func() Worth { return t.worthOf(ctx, try) })
	return t.guard(ctx, counters, delegate.UnknownUser, try.Run)
}

// passwordCounters gives a browser in which the account has logged in before a count of
// its own, so that a stranger's guesses cannot keep its owner out.
func (t *Throttle) passwordCounters(source, key string, known bool, worth func() Worth) []counter {
	strangers := t.passwordCounter(anyBrowser, source, key)
	if strangers.worth = worth; !known {
		return []counter{strangers}
	}
	strangers.allows = nil
	return []counter{t.passwordCounter(knownBrowser, source, key), strangers}
}

// countersOf returns the counts of wrong passwords that can stand against an account.
func (t *Throttle) countersOf(a account.Account) (counters []counter) {
	for _, kind := range []string{anyBrowser, knownBrowser} {
		for _, key := range []string{a.User.Key, a.User.ID, a.User.Username} {
			counters = append(counters, t.passwordCounter(kind, a.User.Source, key))
		}
		alias := delegate.NormalizeName(a.User.LoginName)
		for _, name := range []string{a.User.Username, alias, alias + "@" + a.User.Domain} {
			counters = append(counters, t.passwordCounter(kind, typedName, name))
		}
	}
	return counters
}

func (t *Throttle) worthOf(ctx context.Context, try delegate.Try) Worth {
	// Outside the default domain, an account's name ends in its domain.
	for _, name := range []string{try.Key, try.Key + "@" + try.Domain} {
		if _, err := t.Store.AccountByKey(ctx, try.Source, try.Key, name); !errors.Is(err, account.ErrNotFound) {
			return GuardsAccount
		}
	}
	return guardsStranger
}

// name keeps typed names, which may be misplaced passwords, out of the store.
func (t *Throttle) name(labels ...string) string { return t.Key.For("throttle").For(labels...).Tag() }

func (t *Throttle) passwordCounter(kind, source, key string) counter {
	return counter{
		name: t.name(kind, source, key), allows: upTo(t.AccountLimit, "for this user"),
		life: t.Wait, consecutive: true,
	}
}

func (t *Throttle) addressCounter(address netip.Addr) counter {
	network := audit.Subscriber(address)
	return counter{
		name: t.name("address", network.String()), allows: upTo(t.AddressLimit, "from this address"),
		life: t.Wait, worth: func() Worth { return guardsStranger },
	}
}

func upTo(limit int, whose string) func(Failures) (int, error) {
	return func(f Failures) (int, error) {
		if f.Count >= limit {
			return 0, delegate.Refuse(delegate.AccountLocked, "throttled by Gatehouse until %s: %d wrong passwords %s",
				f.Expires.UTC().Format(time.RFC3339), f.Count, whose)
		}
		return limit - f.Count, nil
	}
}

// code guards one try of any second factor but a text. Those tries have a further
// count that no text clears, or whoever took over the number could go on guessing.
func (t *Throttle) code(ctx context.Context, accountID string, try func() error) error {
	return t.guard(ctx, []counter{t.codeCounter(accountID), t.codeCounter(untexted + accountID)}, "", try)
}

// textedCode guards one try of a texted code.
func (t *Throttle) textedCode(ctx context.Context, accountID string, try func() error) error {
	return t.guard(ctx, []counter{t.codeCounter(accountID)}, "", try)
}

// enrolmentCode guards one try at confirming a phone. It has a count of its own,
// since a right code proves no factor that the account has.
func (t *Throttle) enrolmentCode(ctx context.Context, accountID string, try func() error) error {
	return t.guard(ctx, []counter{t.codeCounter(enrolling + accountID)}, "", try)
}

// An account's further counts of wrong codes.
const (
	enrolling = "enrolling "
	untexted  = "untexted "
)

// numberKind is how a number came to be a user's. Anyone can name another's number as
// theirs, so each kind has its own count of the texts to a number.
type numberKind string

const (
	confirmedNumber numberKind = "texts to"
	listedNumber    numberKind = "texts to a listed number"
	typedNumber     numberKind = "texts to a typed number"
)

// text takes one text from each quota. What others have spent on an unconfirmed number
// does not stop an account's first text in an hour.
func (t *Throttle) text(ctx context.Context, policy TextPolicy, accountID string, number sms.Number, kind numberKind) error {
	capped := func(whose string) error { return fmt.Errorf("%w %s", errCapped, whose) }
	consume := func(perNumber int, more ...Quota) error {
		return t.Store.Consume(ctx, t.Now(), append(more,
			Quota{t.name("text cool-down", accountID), 1, policy.CoolDown, errCoolingDown},
			Quota{t.name("texts", accountID), policy.PerAccount, time.Hour, capped("for this account")},
			Quota{t.name(string(kind), string(number)), perNumber, time.Hour, capped("to this number")},
			Quota{t.name("all texts"), policy.Overall, time.Hour, capped("in all")},
		)...)
	}
	if kind != confirmedNumber {
		errNotFirst := errors.New("not the first")
		if err := consume(math.MaxInt, Quota{t.name("first text", accountID), 1, time.Hour, errNotFirst}); !errors.Is(err, errNotFirst) {
			return err
		}
	}
	return consume(policy.PerNumber)
}

func (t *Throttle) endCoolDown(ctx context.Context, accountID string) error {
	return t.Store.ClearFailures(ctx, t.name("text cool-down", accountID))
}

func (t *Throttle) codeCounter(accountID string) counter {
	allows := func(f Failures) (int, error) {
		if f.Count < freeCodeFailures {
			return freeCodeFailures - f.Count, nil
		}
		if f.Count >= maxCodeFailures {
			return 0, delegate.Refuse(delegate.AccountLocked, "%d wrong codes in a row; an operator must unlock the user", f.Count)
		}
		next := f.Last.Add(min(firstCodeWait<<min(f.Count-freeCodeFailures, 10), longestCodeWait))
		if t.Now().Before(next) {
			return 0, delegate.Refuse(delegate.AccountLocked, "throttled by Gatehouse until %s: %d wrong codes in a row",
				next.UTC().Format(time.RFC3339), f.Count)
		}
		return 1, nil
	}
	return counter{name: t.name("code", accountID), allows: allows, life: untilLifted, consecutive: true}
}

// Unlock forgets an account's wrong passwords and codes.
func (t *Throttle) Unlock(ctx context.Context, a account.Account) error {
	names := []string{t.codeCounter(a.ID).name, t.codeCounter(enrolling + a.ID).name, t.codeCounter(untexted + a.ID).name, t.name("texts", a.ID)}
	for _, c := range append(t.countersOf(a), t.unansweredName(a.User.Username, false), t.unansweredName(a.User.Username, true)) {
		names = append(names, c.name)
	}
	return t.Store.ClearFailures(ctx, names...)
}

// guard runs a try if the counters allow one, and counts a refusal for any reason but
// the spared one.
func (t *Throttle) guard(ctx context.Context, counters []counter, spared delegate.Reason, try func() error) error {
	return t.within(ctx, counters, func(running []string) (verdict, err error) {
		verdict = try()
		switch reason := delegate.ReasonOf(verdict); {
		case verdict == nil || reason == delegate.PasswordChangeRequired:
			return verdict, t.Store.ClearFailures(ctx, running...)
		case reason != "" && reason != spared:
			return t.count(ctx, counters, verdict)
		}
		return verdict, nil
	})
}

// within waits for a turn at each counter, and calls run with the counts that a right
// guess would clear. Run returns its verdict, and any failure to count that.
func (t *Throttle) within(ctx context.Context, counters []counter, run func(running []string) (verdict, _ error)) error {
	var running []string
	for _, c := range counters {
		if c.allows == nil {
			running = append(running, c.name)
			continue
		}
		var failures Failures
		allowed := func() (_ int, err error) {
			if failures, err = t.Store.Failures(ctx, c.name, t.Now()); err != nil {
				return 0, err
			}
			return c.allows(failures)
		}
		leave, err := t.InFlight.enter(c.name, allowed)
		if err != nil {
			return err
		}
		defer leave()
		// An address's limit is loose enough to do without the two writes that this costs.
		if t.Leases != nil && c.consecutive && !c.local {
			leave, err := t.lease(ctx, c.name, allowed)
			if err != nil {
				return err
			}
			defer leave()
		}
		if c.consecutive && failures.Count > 0 {
			running = append(running, c.name)
		}
	}
	verdict, err := run(running)
	if err != nil {
		// A verdict that was not counted must not be given.
		return fmt.Errorf("counting a guess: %w", err)
	}
	return verdict
}

// count returns the verdict, as an [audit.Lockout] if it was the user's last guess.
func (t *Throttle) count(ctx context.Context, counters []counter, verdict error) (counted, _ error) {
	now, counted := t.Now(), verdict
	for _, c := range counters {
		failure := Failure{Counter: c.name, At: now, Expires: now.Add(c.life), Extends: c.consecutive}
		if c.worth != nil {
			failure.Worth = c.worth()
		}
		count, err := t.Store.AddFailure(ctx, failure)
		if err != nil {
			return nil, err
		}
		if c.consecutive && c.allows != nil {
			_, err := c.allows(Failures{count, now, failure.Expires})
			_, already := errors.AsType[*audit.Lockout](verdict)
			if next, locked := errors.AsType[*delegate.Refusal](err); locked && !already {
				counted = &audit.Lockout{Refusal: verdict, Detail: next.Detail}
			}
		}
	}
	return counted, nil
}
