package script

import (
	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

func newAttempt(attempt delegate.Attempt) *sandbox.Record {
	fields := contextOf(attempt)
	fields["domain"] = starlark.String(attempt.Domain)
	fields["username"] = starlark.String(attempt.Username)
	fields["name"] = starlark.String(delegate.NormalizeName(attempt.Username))
	fields["password"] = starlark.String(attempt.Password)
	fields["supplied"] = starlark.Bool(attempt.Supplied)
	fields["recheck"] = starlark.Bool(attempt.Recheck)
	fields["dry_run"] = starlark.Bool(attempt.DryRun)
	return &sandbox.Record{Name: "attempt", Fields: fields, Secret: []string{"password"}}
}

// contextOf returns what is known of an attempt before there are credentials.
func contextOf(attempt delegate.Attempt) starlark.StringDict {
	address := ""
	if attempt.Address.IsValid() {
		address = attempt.Address.Unmap().String()
	}
	return starlark.StringDict{
		"service":     starlark.String(attempt.Service),
		"application": starlark.String(attempt.Application),
		"address":     starlark.String(address),
	}
}
