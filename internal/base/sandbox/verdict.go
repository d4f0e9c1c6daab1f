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

// Verdict is a value that decides something by being returned. A script that
// throws one away fails, and so does one that uses it as a condition: a refusal
// would have to be true for `if veto: return veto` and false for `if check():`.
type Verdict interface {
	starlark.Value
	IsVerdict()
}

// checkVerdictUse passes each statement's value, and each condition, through a built-in.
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
