package sandbox

import (
	"fmt"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"
)

const (
	discardName   = "<discard>"
	conditionName = "<condition>"
)

// Verdict is a value, such as reject(...), that takes effect only when it is returned. A
// script that discards one fails. So does one that uses it as a condition, since a refusal
// would have to be true for `if veto: return veto` and false for `if check():`.
type Verdict interface {
	starlark.Value
	IsVerdict()
}

// checkVerdictUse rewrites a file so that each statement's value, and each condition,
// passes through a built-in that fails on a [Verdict].
func checkVerdictUse(file *syntax.File) {
	test := func(expr *syntax.Expr) { *expr = hiddenCall(conditionName, syntax.Start(*expr), *expr) }
	for _, node := range nodesOf(file) {
		switch n := node.(type) {
		case *syntax.ExprStmt:
			if _, isComment := n.X.(*syntax.Literal); !isComment {
				n.X = hiddenCall(discardName, syntax.Start(n.X), n.X)
			}
		case *syntax.IfStmt:
			test(&n.Cond)
		case *syntax.WhileStmt:
			test(&n.Cond)
		case *syntax.IfClause:
			test(&n.Cond)
		case *syntax.CondExpr:
			test(&n.Cond)
		case *syntax.UnaryExpr:
			if n.Op == syntax.NOT {
				test(&n.X)
			}
		case *syntax.BinaryExpr:
			if n.Op == syntax.AND || n.Op == syntax.OR {
				test(&n.X)
			}
		}
	}
}

func noVerdict(name, problem string) *starlark.Builtin {
	return starlark.NewBuiltin(name, func(_ *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, _ []starlark.Tuple) (starlark.Value, error) {
		if _, ok := args[0].(Verdict); ok {
			return nil, fmt.Errorf("%s %s", args[0], problem)
		}
		return args[0], nil
	})
}
