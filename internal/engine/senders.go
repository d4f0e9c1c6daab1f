package engine

import (
	"context"
	"errors"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

// Sender is an SMS sender, with the name that it goes by in logs and reports.
type Sender struct {
	Name string
	sms.Sender
}

// watchedSender reports a failure that the next sender's success would hide.
type watchedSender struct {
	Sender
	engine *Engine
	calls  lastCalls
}

func (s *watchedSender) Send(ctx context.Context, message sms.Message) error {
	config := &s.engine.config
	err := s.Sender.Send(ctx, message)
	config.Operations.Metrics.Texted(s.Name, err)
	if err != nil {
		config.Logger.WarnContext(ctx, "could not send a text", "sender", s.Name, "error", err.Error())
	}
	if !errors.Is(err, sms.ErrNoProvider) { // which is one user's fault
		s.calls.note(err, config.Now())
	}
	return err
}

// examine goes by the latest texts too: a gateway that answers may refuse them.
func (s *watchedSender) examine(ctx context.Context) []admin.Part {
	part := admin.Part{Kind: admin.SenderPart, Name: s.Name}
	checker, ok := s.Sender.Sender.(sms.Checker)
	if !ok {
		return []admin.Part{s.calls.judge(part, "")}
	}
	if err := checker.Check(ctx); err != nil {
		return []admin.Part{part.Found("", err)}
	}
	return []admin.Part{s.calls.judge(part, "answers; ")}
}
