package sms

import (
	"context"
	"log/slog"
)

const logWarning = "INSECURE: `sms log` sends nothing and writes login codes to this log, " +
	"so whoever reads it can pass anyone's second factor; never use it in production"

type logSender struct{ logger *slog.Logger }

// NewLog returns a sender that writes each message, code and number included, to
// logger. It is for trying things out, and warns now and at each use.
func NewLog(logger *slog.Logger) Sender {
	logger.Warn(logWarning)
	return logSender{logger}
}

func (l logSender) Send(ctx context.Context, message Message) error {
	if err := message.check(); err != nil {
		return named("log", err)
	}
	l.logger.WarnContext(ctx, logWarning, "to", string(message.To), "text", message.Text)
	return nil
}
