// Package script makes a backend, or hooks, of a Starlark file:
//
//	def authenticate(attempt):
//	    if attempt.username.lower() == "admin":
//	        return use("local")
//	    return use("ldap")
//
// Start with [LoadBackend] or [LoadHooks]. The file docs/scripts.md in this module
// describes what a script can call. A script that fails, runs out of steps or time,
// or returns the wrong thing yields "could not check".
package script

import (
	"context"
	"crypto/x509"
	"log/slog"
	"math/big"
	"time"

	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

// Options say what a script may reach, and for how long. The zero value grants
// no network, secret or store.
type Options struct {
	// AllowHosts are the only servers that the script's http module reaches, such
	// as api.example.com, api.example.com:8443 or http://localhost:8080.
	AllowHosts []string

	// InsecureAllowHTTP lets AllowHosts hold http:// servers beyond this machine.
	InsecureAllowHTTP bool

	// RootCAs, if set, replaces the system's authorities.
	RootCAs *x509.CertPool

	// Secrets are what secret(name) returns. They are kept out of errors and the log.
	Secrets map[string]string

	// Store keeps the data of the script's store module.
	Store Store

	// MaxSteps and Timeout bound each call. Defaults: a million, and 10 seconds.
	MaxSteps int
	Timeout  time.Duration

	// Now and Logger default to [time.Now] and [slog.Default].
	Now    func() time.Time
	Logger *slog.Logger
}

// Store keeps what scripts remember, as JSON by key. An entry is gone once now has
// reached its expiry, and the zero time never expires.
type Store = interface {
	// Get returns an entry's JSON, or "" if there is none.
	Get(ctx context.Context, key string, now time.Time) (string, error)

	// Set adds or replaces an entry.
	Set(ctx context.Context, key, value string, now, expires time.Time) error

	// Increment adds to a whole number in one atomic step and returns the sum. A
	// missing entry counts as 0, and only then is the expiry set.
	Increment(ctx context.Context, key string, by int64, now, expires time.Time) (int64, error)

	// Delete removes an entry, if there is one.
	Delete(ctx context.Context, key string) error
}

// file is a loaded script of either kind.
type file struct{ script *sandbox.Script }

func load(path string, functions []sandbox.Function, options Options) (file, error) {
	script, err := sandbox.Load(path, sandbox.Dialect{
		Functions: functions,
		Builtins: starlark.StringDict{
			"accept":          sandbox.Builtin("accept", accept),
			"reject":          sandbox.Builtin("reject", reject),
			"unavailable":     sandbox.Builtin("unavailable", unavailable),
			"use":             sandbox.Builtin("use", use),
			"credentials":     sandbox.Builtin("credentials", credentials),
			"changed":         sandbox.Builtin("changed", changed),
			"reject_password": sandbox.Builtin("reject_password", rejectPassword),
			"backends":        backendsModule,
		},
		Verdicts:   []string{"accept", "reject", "unavailable", "use", "credentials", "changed", "reject_password"},
		Literals:   map[string]func(string) error{"reject": checkReason},
		Signatures: signatures,
		Fields: map[string][]string{
			"attempt":   newAttempt(delegate.Attempt{}).Fields.Keys(),
			"user":      newUser(delegate.Properties{}).Fields.Keys(),
			"principal": newPrincipal(delegate.Principal{}).Fields.Keys(),
			"token":     newToken(new(delegate.Token)).Fields.Keys(),
			"request":   requestFields(),

			"request.page":                 newPage(nil).Fields.Keys(),
			"request.verified_certificate": newCertificate(&x509.Certificate{SerialNumber: new(big.Int)}, nil).Fields.Keys(),
		},
	}, sandbox.Options(options))
	return file{script}, err
}

// call is one call of a script's function.
type call struct {
	file
	ctx      context.Context
	function string
	attempt  delegate.Attempt
}

type callKey struct{}

func (f file) begin(ctx context.Context, function string, attempt delegate.Attempt, secrets ...string) *call {
	c := &call{file: f, function: function, attempt: attempt}
	c.ctx = context.WithValue(sandbox.Hide(sandbox.Hide(ctx, attempt.Password), secrets...), callKey{}, c)
	return c
}

// run calls the function. Any function can refuse or be unavailable, and those
// verdicts come back as errors.
func (c *call) run(args ...starlark.Value) (starlark.Value, error) {
	value, err := c.script.Call(c.ctx, c.function, args...)
	if err != nil {
		return nil, err
	}
	switch v := asVerdict(value); v.kind {
	case rejected:
		// The user may see their own password, but no secret of the operator's.
		refusal := v.refusal
		refusal.Message = c.script.Scrub(context.Background(), refusal.Message)
		return value, &refusal
	case down:
		return nil, c.errorf("unavailable: %s", v.text)
	}
	return value, nil
}

func (c *call) errorf(format string, args ...any) error {
	return c.script.Errorf(c.ctx, c.function, format, args...)
}

// unexpected names only the type of a wrong value, which could hold anything.
func (c *call) unexpected(value starlark.Value, want string) error {
	got := "a value of type " + value.Type()
	if _, ok := value.(*verdict); ok || value == starlark.None {
		got = value.String()
	}
	return c.errorf("it returned %s; it must return %s, reject(...) or unavailable(...)", got, want)
}

// authenticate serves a backend and a hook, which differ in what None means.
func (f file) authenticate(ctx context.Context, attempt delegate.Attempt, isHook bool) (delegate.Properties, error) {
	c := f.begin(ctx, "authenticate", attempt)
	value, err := c.run(newAttempt(attempt))
	switch v := asVerdict(value); {
	case v.kind == accepted, delegate.ReasonOf(err) == delegate.PasswordChangeRequired:
		return v.properties(), err
	case err != nil:
		return delegate.Properties{}, err
	case v.kind == deferred:
		return delegate.Properties{}, delegate.Use(v.text)
	case isHook && value == starlark.None:
		return delegate.Properties{}, delegate.ErrPass
	}
	return delegate.Properties{}, c.unexpected(value, "accept(...), use(...)")
}

// changePassword reads the outcome of a change. It does not take accept(), which
// a script could mean as "this password will do" without having changed it.
func (c *call) changePassword(isHook bool, args ...starlark.Value) error {
	value, err := c.run(args...)
	switch v := asVerdict(value); {
	case err != nil, v.kind == passwordChanged:
		return err
	case v.kind == passwordRejected:
		return &delegate.PolicyError{Message: v.text}
	case isHook && value == starlark.None:
		return delegate.ErrPass
	}
	return c.unexpected(value, "changed(), reject_password(...)")
}
