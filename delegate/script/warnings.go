package script

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

var signatures = map[string]string{
	"accept": "user? id? password? password_changed? " + strings.Join(writableProperties, "? ") + "?",
	"reject": "reason detail? message? user?", "unavailable": "detail?", "use": "backend", "credentials": "username password? domain?",
	"changed": "", "reject_password": "message", "token.set_format": "alphabet length",
	"backends.names": "", "backends.authenticate": "backend username password", "backends.look_up": "backend id", "backends.roles": "backend user",
}

// refusingOr lists a function's verdicts: its own, and those that every function has.
func refusingOr(own ...string) []string { return append(own, "reject", "unavailable") }

// noPasswords is for the functions in which no limit on guessing applies.
var noPasswords = []string{"backends.authenticate"}

func userFields() (fields []string) {
	for _, property := range writableProperties {
		fields = append(fields, "user."+property)
	}
	return fields
}

// Warnings implements [delegate.Warner].
func (b *Backend) Warnings(_ context.Context, others delegate.Backends) []string {
	return b.file.warnings(others)
}

// Warnings implements [delegate.Warner].
func (h *HookFile) Warnings(_ context.Context, others delegate.Backends) []string {
	return h.file.warnings(others)
}

func (f file) warnings(others delegate.Backends) []string {
	warnings := f.script.Warnings()
	check := func(builtin, parameter string, check func(string) error) {
		for _, literal := range f.script.Literals(builtin, parameter) {
			if err := check(literal.Text); err != nil {
				warnings = append(warnings, fmt.Sprintf("%s: %s: %v", literal.Position, builtin, err))
			}
		}
	}
	check("reject", "reason", checkReason)
	check("use", "backend", others.CheckUse)
	for _, builtin := range []string{"backends.authenticate", "backends.look_up", "backends.roles"} {
		check(builtin, "backend", func(name string) error {
			if !slices.Contains(others.Names(), name) {
				return others.CheckUse(name)
			}
			return nil
		})
	}
	return warnings
}
