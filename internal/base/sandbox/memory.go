package sandbox

import (
	"fmt"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"
)

// Starlark has no limit on memory, and one step can double a value. So the operations by
// which a mistake or a user's input can make a value grow are metered: +, * and range.
const (
	maxBuiltBytes = 64 << 20
	maxRange      = 1_000_000
	itemBytes     = 16 // of a slot in a list

	// No script can spell these names.
	operandName = "<operand>"
	productName = "<product>"
)

// meter rewrites a + b as <operand>(a) + <operand>(b), and a * b as
// <product>(a, b) * 1, which is the same for every type that can be multiplied.
func meter(file *syntax.File) {
	for _, node := range nodesOf(file) {
		switch n := node.(type) {
		case *syntax.AssignStmt:
			if n.Op == syntax.PLUS_EQ {
				n.RHS = hiddenCall(operandName, n.OpPos, n.RHS)
			}
		case *syntax.BinaryExpr:
			switch n.Op {
			case syntax.PLUS:
				n.X, n.Y = hiddenCall(operandName, n.OpPos, n.X), hiddenCall(operandName, n.OpPos, n.Y)
			case syntax.STAR:
				n.X, n.Y = hiddenCall(productName, n.OpPos, n.X, n.Y), &syntax.Literal{Token: syntax.INT, TokenPos: n.OpPos, Raw: "1", Value: int64(1)}
			}
		}
	}
}

func hiddenCall(name string, at syntax.Position, args ...syntax.Expr) syntax.Expr {
	return &syntax.CallExpr{Fn: &syntax.Ident{Name: name, NamePos: at}, Lparen: at, Args: args, Rparen: at}
}

func operand(thread *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, _ []starlark.Tuple) (starlark.Value, error) {
	return args[0], runOf(thread).build(footprint(args[0]))
}

func product(thread *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, _ []starlark.Tuple) (starlark.Value, error) {
	size := footprint(args[0]) + footprint(args[1])
	for i, factor := range args {
		if times, ok := factor.(starlark.Int); ok && starlark.Len(args[1-i]) > 0 {
			size = footprint(args[1-i]) * max(float64(times.Float()), 0)
		}
	}
	if err := runOf(thread).build(size); err != nil {
		return nil, err
	}
	return starlark.Binary(syntax.STAR, args[0], args[1])
}

// footprint is about how many bytes a shallow copy of a value takes. It is a
// float so that multiplying it cannot overflow.
func footprint(value starlark.Value) float64 {
	switch value := value.(type) {
	case starlark.String, starlark.Bytes:
		return float64(starlark.Len(value))
	case starlark.Int:
		if _, small := value.Int64(); !small {
			// Squared, as is the time that multiplying it takes.
			words := float64(len(value.BigInt().Bits()))
			return words * words
		}
	}
	return float64(max(starlark.Len(value), 0) * itemBytes)
}

func (r *run) build(bytes float64) error {
	if bytes > float64(maxBuiltBytes-r.built) {
		return fmt.Errorf("the script built more than %d MiB of values in one call", maxBuiltBytes>>20)
	}
	r.built += int(bytes)
	return nil
}

// boundedRange keeps list(range(n)) and the like, which are one step, short.
func boundedRange(thread *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	numbers, err := starlark.Universe["range"].(*starlark.Builtin).CallInternal(thread, args, kwargs)
	if err == nil && starlark.Len(numbers) > maxRange {
		return nil, fmt.Errorf("range: more than %d numbers; use while for a loop with no fixed end", maxRange)
	}
	return numbers, err
}
