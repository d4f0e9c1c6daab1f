package remote

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

const (
	// maxSkew is how far a request's time may be from ours, either way.
	maxSkew = 5 * time.Minute

	readTimeout = 10 * time.Second
)

var nonceForm = regexp.MustCompile(`^[A-Za-z0-9_-]{16,128}$`)

// Nonces remembers the requests that have been answered.
type Nonces interface {
	// Spend returns true the first time that it is given a key's nonce, and then
	// false until it expires, however many ask at once.
	Spend(ctx context.Context, keyName, nonce string, expires time.Time) (bool, error)
}

// Handler serves backends to the callers of [NewHTTP]. Passwords reach it in the
// clear, so it belongs behind TLS. It sets no limit on guesses.
type Handler struct {
	// Caller returns the secret of a key, and the backend that serves its holder.
	// The name is not proven yet. The backend's optional abilities are served too,
	// and the attempts that it gets hold what the caller says, address included.
	Caller func(keyName string) (secret string, backend delegate.Backend, known bool)

	// Nonces keeps a request from being answered twice.
	Nonces Nonces

	// Failed, if set, is called for each request that is refused or cannot be checked. The
	// key name is empty unless Caller knows it.
	Failed func(r *http.Request, keyName string, err error)

	// Now is the clock. Default: [time.Now].
	Now func() time.Time
}

// ServeHTTP answers one signed request.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "Only POST is allowed.", http.StatusMethodNotAllowed)
		return
	}
	received, asked, err := readRequest(w, r)
	if err != nil {
		h.fail(r, "", err)
		http.Error(w, "The request must be one line of JSON, of at most 1 MiB.", http.StatusBadRequest)
		return
	}
	key, backend, err := h.identify(asked.Key, received)
	if err != nil {
		h.fail(r, key.Name, err)
		http.Error(w, "The key is unknown, or the proof is bad.", http.StatusUnauthorized)
		return
	}
	said, err := h.serve(r.Context(), backend, asked)
	if err != nil {
		h.fail(r, key.Name, err)
	}
	sent := key.signReply(received, encode(said))
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set(proofHeader, sent.proof)
	_, _ = w.Write(sent.body) // fails only if the caller has gone
}

func (h *Handler) fail(r *http.Request, keyName string, err error) {
	if h.Failed != nil {
		h.Failed(r, keyName, err)
	}
}

func readRequest(w http.ResponseWriter, r *http.Request) (received signed, asked request, err error) {
	// Not every server can set deadlines.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(readTimeout))
	received.proof = r.Header.Get(proofHeader)
	received.body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, maxMessageBytes))
	if err != nil {
		return received, asked, fmt.Errorf("reading the request: %w", err)
	}
	_ = control.SetReadDeadline(time.Time{})
	if bytes.ContainsRune(received.body, '\n') || textfile.CheckJSON(received.body) != nil || json.Unmarshal(received.body, &asked) != nil {
		return received, asked, errors.New("the request is not one line of JSON in the expected form")
	}
	return received, asked, nil
}

func (h *Handler) identify(name string, received signed) (Key, delegate.Backend, error) {
	if !keyName.MatchString(name) {
		return Key{}, nil, fmt.Errorf("%w: the request names no key", ErrBadProof)
	}
	secret, backend, known := h.Caller(name)
	if !known {
		return Key{}, nil, fmt.Errorf("%w: the key %s is unknown", ErrBadProof, name)
	}
	key := Key{name, secret}
	if err := key.Check(); err != nil {
		return key, nil, err
	}
	if err := key.verifyRequest(received); err != nil {
		return key, nil, fmt.Errorf("%w for the key %s: %w", ErrBadProof, name, err)
	}
	return key, backend, nil
}

// serve answers a request whose proof has been verified. It always returns a reply for the
// caller; the error is for our own log.
func (h *Handler) serve(ctx context.Context, backend delegate.Backend, r request) (reply, error) {
	turnAway := func(detail string) (reply, error) {
		return reply{Result: unavailable, Detail: detail}, errors.New(detail)
	}
	now := time.Now
	if h.Now != nil {
		now = h.Now
	}
	sentAt := time.Unix(r.Time, 0)
	if now().Sub(sentAt).Abs() > maxSkew {
		return turnAway(fmt.Sprintf("the request's time is more than %s from the server's; check both clocks", maxSkew))
	}
	if !nonceForm.MatchString(r.Nonce) {
		return turnAway("the nonce must be 16 to 128 letters, digits, hyphens or underscores")
	}
	// The nonce is kept for longer than the request is valid, since nodes' clocks differ.
	switch fresh, err := h.Nonces.Spend(ctx, r.Key, r.Nonce, sentAt.Add(2*maxSkew)); {
	case err != nil:
		return replyFor(r.Action, delegate.Properties{}, fmt.Errorf("spending the nonce: %s", err.Error()))
	case !fresh:
		return turnAway("the request has been answered before")
	}
	got, err := perform(ctx, backend, r)
	if r.Version < version {
		// Such a caller fails on any field that it does not know.
		got.Withheld, got.PasswordChanged, got.OtherPhones, got.PhoneRegion = nil, (time.Time{}), nil, ""
		if len(got.UnknownRoles) > 0 {
			return turnAway("some of the user's roles are unknown, which the caller is too old to be told; upgrade it")
		}
	}
	return replyFor(r.Action, got, err)
}

func perform(ctx context.Context, backend delegate.Backend, r request) (got delegate.Properties, err error) {
	if err := r.check(); err != nil {
		return got, err
	}
	if r.Action == authenticate {
		return backend.Authenticate(ctx, r.attempt())
	}
	if looker, ok := backend.(delegate.Looker); ok && r.Action == lookUp {
		return looker.LookUp(ctx, r.ID)
	}
	if source, ok := backend.(delegate.RoleSource); ok && r.Action == listRoles {
		m, err := delegate.MembershipOf(ctx, source, r.User)
		return delegate.Properties{Roles: m.Roles, Groups: m.Groups, UnknownRoles: m.UnknownRoles}, err
	}
	if changer, ok := backend.(delegate.PasswordChanger); ok && r.Action == changePassword {
		return got, changer.ChangePassword(ctx, r.ID, r.attempt(), r.NewPassword)
	}
	return got, delegate.ErrUnsupported
}

// replyFor never sends [delegate.Properties.Password].
func replyFor(what action, got delegate.Properties, err error) (reply, error) {
	if err == nil {
		return reply{Result: success[what], User: user{Properties: got}}, nil
	}
	if refusal, ok := errors.AsType[*delegate.Refusal](err); ok {
		said := reply{Result: rejected, Reason: delegate.ReasonOf(err), Detail: refusal.Detail, Message: refusal.Message}
		if said.Reason == delegate.PasswordChangeRequired {
			said.User.Properties = got
		}
		return said, nil
	}
	if policy, ok := errors.AsType[*delegate.PolicyError](err); ok {
		return reply{Result: weakPassword, Message: policy.Message}, nil
	}
	if deferral, ok := errors.AsType[*delegate.Deferral](err); ok && deferral.Source == localBackend {
		return reply{Result: useLocal}, nil
	}
	if errors.Is(err, delegate.ErrUnsupported) {
		return reply{Result: unsupported}, nil
	}
	return reply{Result: unavailable, Detail: "the server could not check; its own log has the cause"}, err
}
