package caddymodule

import (
	"context"
	"fmt"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

// addSender names a sender by its kind, and a second of one kind as in http-2.
func (a *App) addSender(kind string, sender sms.Sender) {
	senders, name := &a.config.Operations.Senders, kind
	for n := 2; slices.ContainsFunc(*senders, func(s engine.Sender) bool { return s.Name == name }); n++ {
		name = fmt.Sprintf("%s-%d", kind, n)
	}
	*senders = append(*senders, engine.Sender{Name: name, Sender: sender})
}

// Check implements [sms.Checker].
func (s *TwilioSender) Check(ctx context.Context) error { return s.Sender.(sms.Checker).Check(ctx) }

// Check implements [sms.Checker].
func (s *HTTPSender) Check(ctx context.Context) error { return s.Sender.(sms.Checker).Check(ctx) }

// Check implements [sms.Checker].
func (s *SMTPSender) Check(ctx context.Context) error { return s.Sender.(sms.Checker).Check(ctx) }
