package sms

import (
	"context"
	"errors"
	"fmt"
	"testing"
)

type senderFunc func() error

func (f senderFunc) Send(context.Context, Message) error { return f() }

func TestChainTriesSendersInOrder(t *testing.T) {
	down := errors.New("down")
	noProvider := fmt.Errorf("smtp: %w", ErrNoProvider)
	for name, c := range map[string]struct {
		answers          []error
		asked            int
		sent, noProvider bool
	}{
		"the first accepts":      {[]error{nil, nil}, 1, true, false},
		"the first is down":      {[]error{down, nil, nil}, 2, true, false},
		"the first times out":    {[]error{context.DeadlineExceeded, nil}, 2, true, false},
		"all need the provider":  {[]error{noProvider, ErrNoProvider}, 2, false, true},
		"an outage comes last":   {[]error{noProvider, down}, 2, false, false},
		"an outage comes first":  {[]error{down, noProvider}, 2, false, false},
		"there is nobody to ask": {nil, 0, false, false},
	} {
		var chain Chain
		asked := 0
		for _, answer := range c.answers {
			chain = append(chain, senderFunc(func() error { asked++; return answer }))
		}
		err := chain.Send(t.Context(), Message{})
		if asked != c.asked || (err == nil) != c.sent || errors.Is(err, ErrNoProvider) != c.noProvider {
			t.Errorf("%s: asked %d and got %v", name, asked, err)
		}
	}
}

func TestChainStopsWhenTheCallerGivesUp(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	err := Chain{
		senderFunc(func() error { cancel(); return ErrNoProvider }),
		senderFunc(func() error { return nil }),
	}.Send(ctx, Message{})
	if !errors.Is(err, context.Canceled) || errors.Is(err, ErrNoProvider) {
		t.Errorf("got %v", err)
	}
}
