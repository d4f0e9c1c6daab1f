package login

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/secret"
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

	// worth is asked only after a wrong guess. If it is nil, the count guards an account.
	worth func() Worth
}

// password guards one try of a password. A refusal for the spared reason is not
// counted.
//
// A browser in which the account has logged in before has a count of its own,
// so a stranger's guesses cannot keep its owner out.
func (t *Throttle) password(ctx context.Context, b Browser, try delegate.Try, spared delegate.Reason) error {
	strangers := t.passwordCounter(anyBrowser, try.Source, try.Key)
	strangers.worth = func() Worth { return t.worthOf(ctx, try) }
	counters := []counter{strangers}
	if secret.Equal(b.Cookies.Browser, t.browserCookie(try.Source, try.Key)) {
		strangers.allows = nil
		counters = []counter{t.passwordCounter(knownBrowser, try.Source, try.Key), strangers}
	} else if !try.Nested { // the try around it counts for the address
		counters = append(counters, t.addressCounter(b.Address))
	}
	return t.guard(ctx, counters, spared, try.Run)
}

func (t *Throttle) worthOf(ctx context.Context, try delegate.Try) Worth {
	if try.Source == "" {
		return guardsNobody
	}
	// Outside the default domain, an account's name ends in its domain.
	for _, name := range []string{try.Key, try.Key + "@" + try.Domain} {
		if _, err := t.Store.AccountByKey(ctx, try.Source, try.Key, name); !errors.Is(err, account.ErrNotFound) {
			return GuardsAccount
		}
	}
	return guardsStranger
}

func (t *Throttle) browserCookie(source, key string) string {
	return t.Key.For("known browser", source, key).Tag()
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

// text takes one text from each quota.
func (t *Throttle) text(ctx context.Context, policy TextPolicy, accountID string, number sms.Number) error {
	capped := func(whose string) error { return fmt.Errorf("%w %s", errCapped, whose) }
	return t.Store.Consume(ctx, t.Now(),
		Quota{t.name("text cool-down", accountID), 1, policy.CoolDown, errCoolingDown},
		Quota{t.name("texts", accountID), policy.PerAccount, time.Hour, capped("for this account")},
		Quota{t.name("texts to", string(number)), policy.PerNumber, time.Hour, capped("to this number")},
		Quota{t.name("all texts"), policy.Overall, time.Hour, capped("in all")},
	)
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
	for _, key := range []string{a.User.Key, a.User.ID, a.User.Username} {
		for _, kind := range []string{anyBrowser, knownBrowser} {
			names = append(names, t.passwordCounter(kind, a.User.Source, key).name)
		}
	}
	return t.Store.ClearFailures(ctx, names...)
}

func (t *Throttle) guard(ctx context.Context, counters []counter, spared delegate.Reason, try func() error) error {
	var running []string // the counts that a right guess would clear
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
		if t.Leases != nil && c.consecutive {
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

	verdict := try()
	var err error
	switch reason := delegate.ReasonOf(verdict); {
	case verdict == nil || reason == delegate.PasswordChangeRequired:
		err = t.Store.ClearFailures(ctx, running...)
	case reason != "" && reason != spared:
		verdict, err = t.count(ctx, counters, verdict)
	}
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
			if next, locked := errors.AsType[*delegate.Refusal](err); locked {
				counted = &audit.Lockout{Refusal: verdict, Detail: next.Detail}
			}
		}
	}
	return counted, nil
}
