package script

import (
	"context"
	"net/http"

	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

// HookFile is a script of hooks.
type HookFile struct{ file file }

// LoadHooks reads a file that defines one or more of:
//
//	def get_credentials(request)
//	def authenticate(attempt)
//	def before_backend(attempt)
//	def after_backend(attempt, user)
//	def after_properties(attempt, user)
//	def send_token(attempt, user, token)
//	def after_identity(attempt, principal)
//	def change_password(attempt, user, new_password)
func LoadHooks(path string, options Options) (*HookFile, error) {
	f, err := load(path, []sandbox.Function{
		{Name: "get_credentials", Params: []string{"request"}, Verdicts: refusingOr("credentials"), Lacks: noPasswords},
		{Name: "authenticate", Params: []string{"attempt"}, Verdicts: refusingOr("accept", "use")},
		{Name: "before_backend", Params: []string{"attempt"}, Verdicts: refusingOr(), Writable: []string{"attempt.username", "attempt.domain"}},
		{Name: "after_backend", Params: []string{"attempt", "user"}, Verdicts: refusingOr(), Writable: userFields()},
		{Name: "after_properties", Params: []string{"attempt", "user"}, Verdicts: refusingOr(), Writable: userFields()},
		{Name: "send_token", Params: []string{"attempt", "user", "token"}, Verdicts: refusingOr(), Writable: []string{"token.text", "token.delivered"}, Lacks: noPasswords},
		{Name: "after_identity", Params: []string{"attempt", "principal"}, Verdicts: refusingOr(), Lacks: noPasswords},
		{Name: "change_password", Params: []string{"attempt", "user", "new_password"}, Verdicts: refusingOr("changed", "reject_password")},
	}, options)
	if err != nil {
		return nil, err
	}
	return &HookFile{f}, nil
}

// Hooks returns the hooks that the script defines. The caller sets their name.
func (h *HookFile) Hooks() (hooks delegate.Hooks) {
	f := h.file
	if f.script.Defines("get_credentials") {
		hooks.GetCredentials = f.getCredentials
	}
	if f.script.Defines("authenticate") {
		hooks.Authenticate = func(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
			return f.authenticate(ctx, attempt, true)
		}
	}
	if f.script.Defines("before_backend") {
		hooks.BeforeBackend = f.beforeBackend
	}
	if f.script.Defines("after_backend") {
		hooks.AfterBackend = f.adjuster("after_backend")
	}
	if f.script.Defines("after_properties") {
		hooks.AfterProperties = f.adjuster("after_properties")
	}
	if f.script.Defines("send_token") {
		hooks.SendToken = f.sendToken
	}
	if f.script.Defines("after_identity") {
		hooks.AfterIdentity = f.afterIdentity
	}
	if f.script.Defines("change_password") {
		hooks.ChangePassword = f.changePassword
	}
	return hooks
}

// Close drops the script's idle connections. Calls still work, and the error is
// always nil.
func (h *HookFile) Close() error {
	h.file.script.Close()
	return nil
}

func (f file) getCredentials(ctx context.Context, r *http.Request, attempt delegate.Attempt) (delegate.Credentials, error) {
	c := f.begin(ctx, "get_credentials", attempt, secretsOf(r)...)
	value, err := c.run(newRequest(r, attempt, delegate.PageOf(ctx)))
	switch v := asVerdict(value); {
	case err != nil:
		return delegate.Credentials{}, err
	case v.kind == supplied:
		return v.credentials, nil
	case value == starlark.None:
		return delegate.Credentials{}, delegate.ErrPass
	}
	return delegate.Credentials{}, c.unexpected(value, "None, credentials(...)")
}

// edit runs a hook that changes its last argument in place. The changes count
// whether or not it returns that argument, so a forgotten return drops none.
func (c *call) edit(args ...starlark.Value) error {
	value, err := c.run(args...)
	if err != nil {
		return err
	}
	subject := args[len(args)-1]
	if record, ok := value.(*sandbox.Record); value != starlark.None && (!ok || record != subject) {
		return c.unexpected(value, "None, the "+subject.Type()+" that it was given")
	}
	if err := sandbox.CheckSize(subject); err != nil {
		return c.errorf("%s: %v", subject.Type(), err)
	}
	return nil
}

func (f file) beforeBackend(ctx context.Context, attempt delegate.Attempt) (username, domain string, _ error) {
	c := f.begin(ctx, "before_backend", attempt)
	record := newAttempt(attempt)
	record.Writable = []string{"username", "domain"}
	if err := c.edit(record); err != nil {
		return "", "", err
	}
	username, isName := starlark.AsString(record.Fields["username"])
	domain, isDomain := starlark.AsString(record.Fields["domain"])
	switch {
	case !isName || !isDomain:
		return "", "", c.errorf("attempt.username and attempt.domain must be strings")
	case username == "":
		// The pipeline would read this as "unchanged", and go on with the typed name.
		return "", "", delegate.Refuse(delegate.InvalidUsername, "before_backend left the name empty")
	case domain == "" && attempt.Domain != "":
		return "", "", c.errorf("attempt.domain must be the name of a domain")
	}
	return username, domain, nil
}

func (f file) adjuster(function string) func(context.Context, delegate.Attempt, delegate.Properties) (delegate.Properties, error) {
	return func(ctx context.Context, attempt delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
		c := f.begin(ctx, function, attempt)
		record := newUser(user)
		verdict := c.edit(newAttempt(attempt), record)
		if verdict != nil && delegate.ReasonOf(verdict) != delegate.PasswordChangeRequired {
			return delegate.Properties{}, verdict
		}
		adjusted, err := readUser(record.Fields)
		if err != nil {
			return delegate.Properties{}, c.errorf("user.%v", err)
		}
		if adjusted.Phone == user.Phone {
			adjusted.PhoneOrigin = user.PhoneOrigin
		}
		return adjusted, verdict
	}
}

func (f file) sendToken(ctx context.Context, attempt delegate.Attempt, user delegate.Properties, token delegate.Token) (delegate.Token, error) {
	c := f.begin(ctx, "send_token", attempt, token.Code())
	record := newToken(&token)
	if err := c.edit(newAttempt(attempt), frozen(newUser(user)), record); err != nil {
		return delegate.Token{}, err
	}
	text, isText := starlark.AsString(record.Fields["text"])
	delivered, isBool := record.Fields["delivered"].(starlark.Bool)
	if !isText || !isBool {
		return delegate.Token{}, c.errorf("token.text must be a string, and token.delivered True or False")
	}
	token.Text, token.Delivered = text, bool(delivered)
	return token, nil
}

func (f file) afterIdentity(ctx context.Context, attempt delegate.Attempt, principal delegate.Principal) error {
	c := f.begin(ctx, "after_identity", attempt)
	return c.edit(newAttempt(attempt), newPrincipal(principal))
}

func (f file) changePassword(ctx context.Context, attempt delegate.Attempt, user delegate.Properties, newPassword string) error {
	c := f.begin(ctx, "change_password", attempt, newPassword)
	return c.changePassword(true, newAttempt(attempt), frozen(newUser(user)), starlark.String(newPassword))
}

var _ delegate.HookProvider = (*HookFile)(nil)
