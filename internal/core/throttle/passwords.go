package throttle

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// An account's two counts of wrong passwords.
const (
	anyBrowser   = "password"
	knownBrowser = "password in a known browser"
)

const (
	// typedName takes the place of a backend's name in the count for a name as it was typed.
	typedName = ""

	// A password whose check ended in an error may have been wrong. Counting it as wrong
	// would lock users out after an outage, so these have a higher limit and a short wait.
	unansweredLimit = 10
	unansweredWait  = time.Minute
)

// Attempt is one attempt to log in with a name and, usually, a password.
type Attempt struct {
	// Name is the user name as typed, normalised.
	Name        string
	Address     netip.Addr
	HasPassword bool

	// SeenByHook is set if a hook sees the password before any backend does.
	SeenByHook bool

	Browser KnownBrowser

	// CheckDomain, if set, can refuse a domain before the password is tried in it.
	CheckDomain func(domain string) error
}

// KnownBrowser says whether a user has logged in with this browser before. Its
// guesses then have a count of their own. A nil function means no.
type KnownBrowser struct {
	ByName func(name string) bool
	ByKey  func(backend, key string) bool
}

// tally is what became of the tries within one attempt. A hook that has timed out may
// still be adding to it.
type tally struct{ proved, refused, passed, unanswered atomic.Bool }

func (t *tally) note(answer error) {
	_, deferred := errors.AsType[*delegate.Deferral](answer)
	switch reason := delegate.ReasonOf(answer); {
	case answer == nil || reason == delegate.PasswordChangeRequired:
		t.proved.Store(true)
	case deferred || errors.Is(answer, delegate.ErrPass) || reason == delegate.UnknownUser:
		t.passed.Store(true)
	case reason != "":
		t.refused.Store(true)
	default:
		t.unanswered.Store(true)
	}
}

// Password limits an attempt. The limits on the typed name and on the address apply
// before any hook or backend sees the password. Run must pass the function that it is
// given to the pipeline, which applies each backend's limit on the account.
func (t *Throttle) Password(ctx context.Context, a Attempt, run func(delegate.Guard) error) error {
	var byName, byAddress, unanswered []counter
	known := a.Browser.ByName != nil && a.Browser.ByName(a.Name)
	if !known {
		byAddress = []counter{t.addressCounter(a.Address)}
	}
	// A stranger's guesses at a name must not stop a login that has no password.
	if a.HasPassword {
		byName = t.passwordCounters(typedName, a.Name, known, func() Priority { return t.priorityOfName(ctx, a.Name) })
		for i := range byName {
			byName[i].local = true // the backend's limit on the account takes the lease
		}
		unanswered = []counter{t.unansweredName(a.Name, known)}
		if !known {
			unanswered = append(unanswered, unansweredCounter(t.name("unanswered from", audit.Subscriber(a.Address).String()), t.AddressLimit, "from this address"))
		}
	}
	return t.inTurn(ctx, slices.Concat(byName, unanswered, byAddress), func(toClear []string) (verdict, _ error) {
		var tries tally
		verdict = run(t.limitTries(ctx, a, &tries))
		reason := delegate.ReasonOf(verdict)
		// The password may have been tried somewhere without being counted for an account.
		uncounted := tries.passed.Load() || a.HasPassword && a.SeenByHook
		switch {
		case tries.proved.Load():
			return verdict, t.Store.ClearFailures(ctx, toClear...)
		case reason == "" && (uncounted || tries.unanswered.Load()):
			return t.count(ctx, unanswered, verdict)
		case reason != "" && (uncounted || reason == delegate.UnknownUser):
			return t.count(ctx, slices.Concat(byName, byAddress), verdict)
		case tries.refused.Load():
			return t.count(ctx, byAddress, verdict)
		}
		return verdict, nil
	})
}

// AccountOnly applies only the limit on the account, for a password that has just been
// accepted and is now sent again to change it.
func (t *Throttle) AccountOnly(ctx context.Context, a Attempt) delegate.Guard {
	return t.limitTries(ctx, a, new(tally))
}

// AddressOnly limits a guess that names no user.
func (t *Throttle) AddressOnly(ctx context.Context, address netip.Addr, guess func() error) error {
	return t.try(ctx, []counter{t.addressCounter(address)}, "", guess)
}

// HasWrongPasswords reports whether any are counted against an account.
func (t *Throttle) HasWrongPasswords(ctx context.Context, a account.Account) (bool, error) {
	failures, err := t.Store.Failures(ctx, t.passwordCounter(anyBrowser, a.User.Source, a.User.Key).name, t.Now())
	return failures.Count > 0, err
}

func (t *Throttle) limitTries(ctx context.Context, a Attempt, tries *tally) delegate.Guard {
	return func(try delegate.Try) error {
		if a.CheckDomain != nil {
			if err := a.CheckDomain(try.Domain); err != nil {
				return err
			}
		}
		guess := func() error {
			answer := try.Run()
			if !try.Nested { // a hook's own call to a backend is only a part of the hook's answer
				tries.note(answer)
			}
			return answer
		}
		known := a.Browser.ByKey != nil && a.Browser.ByKey(try.Source, try.Key)
		counters := t.passwordCounters(try.Source, try.Key, known, func() Priority { return t.priorityOfTry(ctx, try) })
		// An unknown name is not counted here, since the next backend may know it.
		return t.try(ctx, counters, delegate.UnknownUser, guess)
	}
}

// passwordCounters gives a browser in which the account has logged in before a count of
// its own, so that a stranger's guesses cannot keep its owner out.
func (t *Throttle) passwordCounters(source, key string, known bool, priority func() Priority) []counter {
	strangers := t.passwordCounter(anyBrowser, source, key)
	strangers.priority = priority
	if !known {
		return []counter{strangers}
	}
	strangers.allows = nil
	return []counter{t.passwordCounter(knownBrowser, source, key), strangers}
}

func (t *Throttle) passwordCounter(kind, source, key string) counter {
	return counter{
		name: t.name(kind, source, key), allows: upTo(t.AccountLimit, "for this user"),
		life: t.Wait, consecutive: true,
	}
}

// passwordCountersOf returns the counts of wrong passwords that can lock an account.
func (t *Throttle) passwordCountersOf(a account.Account) (counters []counter) {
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

func (t *Throttle) addressCounter(address netip.Addr) counter {
	network := audit.Subscriber(address)
	return counter{
		name: t.name("address", network.String()), allows: upTo(t.AddressLimit, "from this address"),
		life: t.Wait, priority: func() Priority { return forStranger },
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

func (t *Throttle) priorityOfTry(ctx context.Context, try delegate.Try) Priority {
	// Outside the default domain, an account's name ends in its domain.
	for _, name := range []string{try.Key, try.Key + "@" + try.Domain} {
		if _, err := t.Store.AccountByKey(ctx, try.Source, try.Key, name); !errors.Is(err, account.ErrNotFound) {
			return ForAccount
		}
	}
	return forStranger
}

func (t *Throttle) priorityOfName(ctx context.Context, name string) Priority {
	if _, err := t.Store.AccountByKey(ctx, "", "", name); err != nil {
		return forUnknownName
	}
	return ForAccount
}

func (t *Throttle) unansweredName(name string, known bool) counter {
	return unansweredCounter(t.name("unanswered", name, strconv.FormatBool(known)), unansweredLimit, "for this name")
}

func unansweredCounter(name string, limit int, whose string) counter {
	allows := func(f Failures) (int, error) {
		if f.Count >= limit {
			return 0, fmt.Errorf("%d passwords %s could not be checked; the next is tried after %s", f.Count, whose, f.Expires.UTC().Format(time.RFC3339))
		}
		return limit - f.Count, nil
	}
	return counter{name: name, allows: allows, life: unansweredWait, priority: func() Priority { return forUnknownName }}
}
