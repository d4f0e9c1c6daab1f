// Package audit records what happened, in the store and in the log. Start at
// [Log.Record].
package audit

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// maxTextBytes bounds what a visitor or a backend can put into one field.
const maxTextBytes = 1024

// Event is one entry of the record.
type Event struct {
	Time time.Time
	Kind Kind

	// AccountID is empty, and Username is as typed or a tag for that, where no account is known.
	AccountID string
	Username  string
	Backend   string

	Address     netip.Addr
	Application string

	// Actor is who made the change, where that is not the user.
	Actor string

	Reason delegate.Reason
	Detail string

	// lockout is set for the refusal that has used up the guesses.
	lockout *Lockout

	hide *strings.Replacer
}

// Hiding returns the event with a replacer for whatever detail it is recorded with.
func (e Event) Hiding(hide *strings.Replacer) Event {
	e.hide = hide
	return e
}

// ClientPrefix goes before an OAuth client's id where that names an application, here
// and in hooks. It keeps a client whose id looks like an origin from passing for that site.
const ClientPrefix = "client:"

// Lockout is a refusal after which no more guesses are tried for a while.
type Lockout struct {
	Refusal error

	// Detail says which limit was reached, and until when it holds.
	Detail string
}

func (l *Lockout) Error() string { return l.Refusal.Error() }
func (l *Lockout) Unwrap() error { return l.Refusal }

// Because returns the event with the reason and detail of a refusal, or with
// the text of any other error.
func (e Event) Because(err error) Event {
	e.Reason, e.Detail = delegate.ReasonOf(err), err.Error()
	if refusal, ok := errors.AsType[*delegate.Refusal](err); ok {
		e.Detail = refusal.Detail
	}
	e.lockout, _ = errors.AsType[*Lockout](err)
	return e
}

// Store keeps events.
type Store interface {
	AddEvent(ctx context.Context, event Event) error

	// AddSummary adds an entry that stands for a number of events.
	AddSummary(ctx context.Context, summary Event, events int) error
}

// Log writes events.
type Log struct {
	Store  Store
	Logger *slog.Logger
	Now    func() time.Time

	// Observe, if set, hears of every event, and whether it was recorded or only
	// counted. It must not block.
	Observe func(e Event, recorded bool)

	floodLimiter floodLimiter
}

// Record writes an event, even if the visitor has gone. The log comes first,
// so that it holds the event when the store cannot.
func (l *Log) Record(ctx context.Context, e Event) {
	if e.lockout != nil {
		locked := e
		locked.Kind, locked.Reason, locked.Detail, locked.lockout = LockedOut, delegate.AccountLocked, e.lockout.Detail, nil
		l.Record(ctx, locked)
	}
	if e.hide != nil {
		e.Detail, e.hide = e.hide.Replace(e.Detail), nil
	}
	e.Time = l.Now()
	e.Username, e.Application, e.Detail = bounded(e.Username), bounded(e.Application), bounded(e.Detail)
	recorded := !slices.Contains(Provokable, e.Kind) || l.floodLimiter.admits(e)
	if recorded {
		l.write(ctx, e, l.Store.AddEvent)
	}
	if l.Observe != nil {
		l.Observe(e, recorded)
	}
}

func (l *Log) write(ctx context.Context, e Event, add func(context.Context, Event) error) {
	ctx = context.WithoutCancel(ctx)
	level := slog.LevelInfo
	switch e.Kind {
	case LoginRefused, LockedOut, AccessRefused, PhoneUnreadable:
		level = slog.LevelWarn
	case LoginUnavailable, TextFailed:
		level = slog.LevelError
	}
	l.Logger.LogAttrs(ctx, level, string(e.Kind), e.attributes()...)
	if err := add(ctx, e); err != nil {
		l.Logger.ErrorContext(ctx, "could not store an audit event", "event", string(e.Kind), "error", err.Error())
	}
}

func (e Event) attributes() []slog.Attr {
	var attributes []slog.Attr
	add := func(name, value string) {
		if value != "" {
			attributes = append(attributes, slog.String(name, value))
		}
	}
	add("user", e.Username)
	add("account", e.AccountID)
	add("backend", e.Backend)
	if e.Address.IsValid() {
		add("address", e.Address.String())
	}
	add("application", e.Application)
	add("actor", e.Actor)
	add("reason", string(e.Reason))
	add("detail", e.Detail)
	return attributes
}

func bounded(text string) string {
	text = text[:min(len(text), maxTextBytes)]
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\uFFFD"), "\uFFFD")
}
