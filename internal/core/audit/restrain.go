package audit

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// maxMessages get an allowance each. Further ones, which a script may make of
// whatever it is sent, share one.
const maxMessages = 100

var perMessage = allowance{100, 10 * time.Second}

// Restrain returns a logger that repeats a warning or an error only so often, since
// a visitor can cause most of them at will. The next line that passes says how
// many did not.
func Restrain(logger *slog.Logger, now func() time.Time) *slog.Logger {
	return slog.New(restrained{logger.Handler(), &repeats{now: now, messages: map[string]*repeat{}}})
}

type restrained struct {
	slog.Handler
	*repeats
}

type repeats struct {
	now      func() time.Time
	mu       sync.Mutex
	messages map[string]*repeat
}

type repeat struct {
	limiter *rate.Limiter
	omitted int
}

func (r *repeats) admits(message string) (omitted int, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.messages) >= maxMessages && r.messages[message] == nil {
		message = ""
	}
	seen := r.messages[message]
	if seen == nil {
		seen = &repeat{limiter: perMessage.limiter()}
		r.messages[message] = seen
	}
	if !seen.limiter.AllowN(r.now(), 1) {
		seen.omitted++
		return 0, false
	}
	omitted, seen.omitted = seen.omitted, 0
	return omitted, true
}

func (h restrained) Handle(ctx context.Context, record slog.Record) error {
	if record.Level >= slog.LevelWarn {
		omitted, ok := h.admits(record.Message)
		if !ok {
			return nil
		}
		if omitted > 0 {
			record = record.Clone()
			record.Add("omitted", omitted)
		}
	}
	return h.Handler.Handle(ctx, record)
}

func (h restrained) WithAttrs(attributes []slog.Attr) slog.Handler {
	return restrained{h.Handler.WithAttrs(attributes), h.repeats}
}

func (h restrained) WithGroup(name string) slog.Handler {
	return restrained{h.Handler.WithGroup(name), h.repeats}
}
