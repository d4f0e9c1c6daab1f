// Package script makes the issuer's hooks of a Starlark file. Start at [Load].
package script

import (
	"context"
	"errors"

	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const generator = "generate_access_token"

// File is a loaded script.
type File struct {
	script *sandbox.Script
	claims []string
}

// Load reads a file that defines one or more of:
//
//	def before_authenticate(properties)
//	def validate_user(properties)
//	def validate_client(properties)
//	def after_authenticate(properties)
//	def generate_access_token(properties)
//
// Each may change its argument, and refuses by returning deny(description). The
// last returns the token or None. At its top level, the file may call
// declare_claims(name, ...).
func Load(path string, options script.Options) (*File, error) {
	f := new(File)
	dialect := sandbox.Dialect{
		Builtins: starlark.StringDict{
			"deny":           sandbox.Builtin("deny", deny),
			"declare_claims": sandbox.Builtin("declare_claims", f.declareClaims),
		},
		Verdicts:   []string{"deny"},
		Fields:     fieldNames(),
		Signatures: map[string]string{"deny": "description?"},
	}
	for _, name := range []string{"before_authenticate", "validate_user", "validate_client", "after_authenticate", generator} {
		dialect.Functions = append(dialect.Functions, sandbox.Function{
			Name: name, Params: []string{"properties"}, Verdicts: dialect.Verdicts,
			Writable: []string{"properties.scopes", "properties.custom", "properties.response"},
		})
	}
	var err error
	f.script, err = sandbox.Load(path, dialect, sandbox.Options(options))
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Close drops the script's idle connections. Calls still work, and the error is
// always nil.
func (f *File) Close() error {
	f.script.Close()
	return nil
}

// Warnings implements [delegate.Warner].
func (f *File) Warnings(context.Context, delegate.Backends) []string { return f.script.Warnings() }

// IssuerHooks implements [oauth.HookProvider].
func (f *File) IssuerHooks() oauth.Hooks {
	hooks := oauth.Hooks{
		BeforeAuthenticate: f.hook("before_authenticate"), ValidateUser: f.hook("validate_user"),
		ValidateClient: f.hook("validate_client"), AfterAuthenticate: f.hook("after_authenticate"), Claims: f.claims,
	}
	if f.script.Defines(generator) {
		hooks.GenerateAccessToken = func(ctx context.Context, p *oauth.Properties) (string, error) { return f.call(ctx, generator, p) }
	}
	return hooks
}

func (f *File) hook(name string) func(context.Context, *oauth.Properties) error {
	if !f.script.Defines(name) {
		return nil
	}
	return func(ctx context.Context, p *oauth.Properties) error {
		_, err := f.call(ctx, name, p)
		return err
	}
}

// call runs one function. Any result that it does not know is an error, so that `return
// False` does not silently allow the request.
func (f *File) call(ctx context.Context, name string, p *oauth.Properties) (token string, _ error) {
	argument, err := newProperties(p)
	if err != nil {
		return "", err
	}
	result, err := f.script.Call(ctx, name, argument.Record)
	if err != nil {
		return "", err
	}
	if refusal, ok := result.(denial); ok {
		return "", oauth.Deny(f.script.Scrub(ctx, string(refusal)))
	}
	if text, ok := result.(starlark.String); ok && name == generator && text != "" {
		token = string(text)
	} else if result != starlark.None {
		return "", f.script.Errorf(ctx, name, "returned a %s; return nothing to go on, or deny(...) to refuse", result.Type())
	}
	if err := argument.applyTo(p); err != nil {
		return "", f.script.Errorf(ctx, name, "%v", err)
	}
	return token, nil
}

func (f *File) declareClaims(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	if _, err := sandbox.Context(thread); err == nil {
		return nil, errors.New("call it at the top level of the file")
	}
	names, err := sandbox.Strings(args)
	if err != nil || len(kwargs) > 0 {
		return nil, errors.New("give each name as a string")
	}
	f.claims = append(f.claims, names...)
	return starlark.None, nil
}

// denial is the value of deny(description).
type denial string

func deny(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	description := "the request was denied"
	err := starlark.UnpackArgs("", args, kwargs, "description?", &description)
	return denial(description), err
}

func (denial) String() string        { return "deny(...)" }
func (denial) Type() string          { return "denial" }
func (denial) Freeze()               {}
func (denial) Truth() starlark.Bool  { return starlark.True }
func (denial) Hash() (uint32, error) { return 0, errors.New("unhashable type: denial") }
func (denial) IsVerdict()            {}
