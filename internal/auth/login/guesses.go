package login

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

const (
	// typedName is in place of a source, for the count of a name as it was typed.
	typedName = ""

	// A password that drew an error may have been a wrong one. To count it as such would
	// lock users out after an outage, so these have a looser limit, which passes quickly.
	unansweredLimit = 10
	unansweredWait  = time.Minute
)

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

// limitGuesses surrounds all that is done with one password. The limits on the typed
// name and on the address hold before any hook or backend sees it, whatever they then
// answer. Each try that run makes under the guard is counted for its account too.
func (s *Service) limitGuesses(ctx context.Context, b Browser, attempt delegate.Attempt, run func(delegate.Guard) error) error {
	var tries tally
	known := s.knownBrowser(ctx, b, attempt)
	guard := s.guardTries(ctx, b, known, &tries)
	t, name := s.Throttle, s.Pipeline.TypedName(attempt)
	var byName, byAddress, unanswered []counter
	isKnown := known.byName(name)
	if !isKnown {
		byAddress = []counter{t.addressCounter(b.Address)}
	}
	// A stranger's guesses at a name must not stop a login that has no password.
	if attempt.Password != "" {
		byName = t.passwordCounters(typedName, name, isKnown, func() Worth { return t.worthOfName(ctx, name) })
		for i := range byName {
			byName[i].local = true // the try within takes the lease
		}
		unanswered = []counter{t.unansweredName(name, isKnown)}
		if !isKnown {
			unanswered = append(unanswered, unansweredCounter(t.name("unanswered from", audit.Subscriber(b.Address).String()), t.AddressLimit, "from this address"))
		}
	}
	return t.within(ctx, slices.Concat(byName, unanswered, byAddress), func(running []string) (verdict, _ error) {
		verdict = run(guard)
		reason := delegate.ReasonOf(verdict)
		// A wrong password that no account's count has taken, as far as can be told.
		unowned := tries.passed.Load() || attempt.Password != "" && s.hasHook(func(h delegate.Hooks) bool { return h.BeforeBackend != nil })
		switch {
		case tries.proved.Load():
			return verdict, t.Store.ClearFailures(ctx, running...)
		case reason == "" && (unowned || tries.unanswered.Load()):
			return t.count(ctx, unanswered, verdict)
		case reason != "" && (unowned || reason == delegate.UnknownUser):
			return t.count(ctx, slices.Concat(byName, byAddress), verdict)
		case tries.refused.Load():
			return t.count(ctx, byAddress, verdict)
		}
		return verdict, nil
	})
}

func (s *Service) guardTries(ctx context.Context, b Browser, known known, tries *tally) delegate.Guard {
	return func(try delegate.Try) error {
		if err := b.checkDomain(try.Domain); err != nil {
			return err
		}
		if run := try.Run; !try.Nested { // or else the try around it has the last word
			try.Run = func() error {
				answer := run()
				tries.note(answer)
				return answer
			}
		}
		return s.Throttle.password(ctx, try, known.byKey(try.Source, try.Key))
	}
}

func (t *Throttle) worthOfName(ctx context.Context, name string) Worth {
	if _, err := t.Store.AccountByKey(ctx, "", "", name); err != nil {
		return guardsNobody
	}
	return GuardsAccount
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
	return counter{name: name, allows: allows, life: unansweredWait, worth: func() Worth { return guardsNobody }}
}
