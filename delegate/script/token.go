package script

import (
	starlarktime "go.starlark.net/lib/time"
	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

// newToken returns a record whose set_format gives the token a new code.
func newToken(token *delegate.Token) *sandbox.Record {
	fields := starlark.StringDict{
		"code":           starlark.String(token.Code()),
		"phone":          starlark.String(token.Phone),
		"phone_provider": starlark.String(token.PhoneProvider),
		"life":           starlarktime.Duration(token.Life),
		"text":           starlark.String(token.Text),
		"delivered":      starlark.Bool(token.Delivered),
	}
	fields["set_format"] = sandbox.Builtin("token.set_format", func(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (_ starlark.Value, err error) {
		var alphabet string
		var length int
		if err := starlark.UnpackArgs("", args, kwargs, "alphabet", &alphabet, "length", &length); err != nil {
			return nil, err
		}
		*token, err = token.WithFormat(alphabet, length)
		fields["code"] = starlark.String(token.Code())
		sandbox.HideFrom(thread, token.Code())
		return starlark.None, err
	})
	return &sandbox.Record{Name: "token", Fields: fields, Secret: []string{"code"}, Writable: []string{"text", "delivered"}}
}
