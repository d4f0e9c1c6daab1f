package caddymodule

import (
	"context"
	"log/slog"

	"github.com/caddyserver/caddy/v2"
)

// loggerOf returns a module's logger.
func loggerOf(ctx caddy.Context) *slog.Logger {
	return slog.New(withoutRequest{ctx.Slogger().Handler()})
}

// withoutRequest hides the request from Caddy's handler, which would add a stack
// trace to each error and make an outage look like a crash.
type withoutRequest struct{ slog.Handler }

func (h withoutRequest) Handle(_ context.Context, record slog.Record) error {
	return h.Handler.Handle(context.Background(), record)
}

func (h withoutRequest) WithAttrs(attrs []slog.Attr) slog.Handler {
	return withoutRequest{h.Handler.WithAttrs(attrs)}
}

func (h withoutRequest) WithGroup(name string) slog.Handler {
	return withoutRequest{h.Handler.WithGroup(name)}
}
