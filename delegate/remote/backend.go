// Package remote checks passwords with a web service or a program, written in
// any language, that proves with each reply that it holds a shared key.
//
//	backend, err := remote.NewHTTP(remote.HTTP{URL: "https://users.example.com/check"},
//		remote.Config{Key: remote.Key{Name: "main", Secret: os.Getenv("BACKEND_KEY")}})
//
// [Handler] is the other side, in Go. docs/writing-backends.md has the wire format.
package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// These errors mean "could not check". They are tested for in this order, and before any
// [*delegate.Refusal]: nothing in a reply is read until its proof has been verified.
var (
	ErrNoKey    = errors.New("no usable key is set")
	ErrBadProof = errors.New("bad proof")
	ErrFailed   = errors.New("the backend failed")
)

const (
	defaultTimeout       = 10 * time.Second
	defaultMaxConcurrent = 16
)

// Config is what both transports need.
type Config struct {
	Key Key

	// Domain, if set, is sent in place of the attempt's.
	Domain string

	// AllowLocal lets a reply hand a login to the backend named local.
	AllowLocal bool

	// Timeout limits a call, including its wait for a free slot. Default: 10s.
	Timeout time.Duration

	// MaxConcurrent limits the calls under way. Default: 16.
	MaxConcurrent int

	// Now dates the requests. Default: [time.Now].
	Now func() time.Time
}

type transport interface {
	// exchange returns an error if no whole reply came.
	exchange(ctx context.Context, request signed) (answer, error)
	close()
}

type answer struct {
	signed

	// badStatus describes an HTTP or exit status that means failure, whatever the reply
	// says.
	badStatus string

	// diagnostic is text that came beside the reply, such as standard error. It may hold
	// secrets.
	diagnostic string
}

// Backend is a web service or a program. It is safe for concurrent use.
type Backend struct {
	config    Config
	transport transport
	slots     chan struct{}
}

func newBackend(config Config, t transport) (*Backend, error) {
	if err := config.Key.Check(); err != nil {
		return nil, err
	}
	if config.Timeout < 0 || config.MaxConcurrent < 0 {
		return nil, errors.New("timeout and max_concurrent must be above zero")
	}
	config.Timeout = cmp.Or(config.Timeout, defaultTimeout)
	if config.Now == nil {
		config.Now = time.Now
	}
	return &Backend{config, t, make(chan struct{}, cmp.Or(config.MaxConcurrent, defaultMaxConcurrent))}, nil
}

// Close closes idle connections. Calls still work, and the error is always nil.
func (b *Backend) Close() error {
	b.transport.close()
	return nil
}

// Authenticate implements [delegate.Backend].
func (b *Backend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	return b.call(ctx, requestFor(authenticate, attempt))
}

// LookUp implements [delegate.Looker].
func (b *Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	return b.call(ctx, request{Action: lookUp, ID: id})
}

// Roles implements [delegate.RoleSource].
func (b *Backend) Roles(ctx context.Context, user delegate.Properties) ([]string, error) {
	got, err := b.Membership(ctx, user)
	if err == nil && len(got.UnknownRoles) > 0 {
		return nil, errors.New("the backend does not know all of the user's roles")
	}
	return got.Roles, err
}

// Membership implements [delegate.MembershipSource].
func (b *Backend) Membership(ctx context.Context, user delegate.Properties) (delegate.Membership, error) {
	user.Groups, user.UnknownRoles, user.Withheld, user.PasswordChanged = nil, nil, nil, time.Time{}
	user.OtherPhones, user.PhoneRegion = nil, ""
	got, err := b.call(ctx, request{Action: listRoles, Username: user.Username, User: user})
	// A membership has no withheld roles. As unknown ones they give no access either, and pass no deny rule.
	return delegate.Membership{Roles: got.Roles, Groups: got.Groups, UnknownRoles: append(got.UnknownRoles, got.Withheld...)}, err
}

// ChangePassword implements [delegate.PasswordChanger].
func (b *Backend) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	r := requestFor(changePassword, attempt)
	r.ID, r.NewPassword = id, newPassword
	_, err := b.call(ctx, r)
	return err
}

func (b *Backend) call(ctx context.Context, r request) (none delegate.Properties, _ error) {
	if err := r.check(); err != nil {
		return none, err
	}
	ctx, cancel := context.WithTimeout(ctx, b.config.Timeout)
	defer cancel()
	select {
	case b.slots <- struct{}{}:
		defer func() { <-b.slots }()
	case <-ctx.Done():
		return none, failed("%w", cause.Reword(ctx.Err(), "no turn came in time, with %d calls allowed at once; if it is healthy, raise max_concurrent", cap(b.slots)))
	}

	key := b.config.Key
	r.Key, r.Nonce, r.Time, r.Domain = key.Name, secret.NewToken(), b.config.Now().Unix(), cmp.Or(b.config.Domain, r.Domain)
	r.Version = version
	sent := key.signRequest(encode(r))
	got, err := b.transport.exchange(ctx, sent)
	var circumstances string
	for _, text := range []string{got.badStatus, r.quote(key, got.diagnostic)} {
		if text != "" {
			circumstances += "; " + text
		}
	}
	if err != nil {
		return none, failed("%w%s", err, circumstances)
	}
	if err := key.verifyReply(sent, got.signed); err != nil {
		return none, fmt.Errorf("%w for the key %s: %w%s", ErrBadProof, key.Name, err, circumstances)
	}
	said, err := decodeReply(got.body)
	switch {
	case err != nil:
		return none, failed("its reply cannot be read: %s%s", r.quote(key, err.Error()), circumstances)
	case got.badStatus != "":
		return none, failed("%s%s", cmp.Or(r.quote(key, said.Detail), "its reply does not count"), circumstances)
	}
	return b.outcome(r, said)
}

func (b *Backend) outcome(r request, said reply) (none delegate.Properties, _ error) {
	quote := func(text string) string { return r.quote(b.config.Key, text) }
	switch {
	case said.Result == success[r.Action]:
		if said.Reason != "" {
			return none, failed("its reply says %s, and gives a reason to refuse", said.Result)
		}
		return said.User.properties(), nil
	case said.Result == rejected:
		refusal := &delegate.Refusal{Reason: cmp.Or(said.Reason, delegate.InvalidCredentials), Detail: r.quoteDetail(b.config.Key, said.Detail), Message: said.Message}
		if !refusal.Reason.Known() {
			refusal.Reason, refusal.Detail = delegate.Other, quote(string(said.Reason))+": "+refusal.Detail
		}
		if refusal.Reason == delegate.PasswordChangeRequired && r.Action == authenticate {
			return said.User.properties(), refusal
		}
		return none, refusal
	case said.Result == unavailable:
		return none, failed("%s", cmp.Or(quote(said.Detail), "it says that it is unavailable"))
	case said.Result == unsupported && r.Action != authenticate:
		return none, delegate.ErrUnsupported
	case said.Result == weakPassword && r.Action == changePassword:
		return none, &delegate.PolicyError{Message: cmp.Or(said.Message, messages.English("policy.not_allowed"))}
	case said.Result == useLocal && r.Action == authenticate && b.config.AllowLocal:
		return none, delegate.Use(localBackend)
	}
	return none, failed("the result %q is no answer to %s", quote(string(said.Result)), r.Action)
}

var (
	_ delegate.Looker           = (*Backend)(nil)
	_ delegate.MembershipSource = (*Backend)(nil)
	_ delegate.PasswordChanger  = (*Backend)(nil)
)
