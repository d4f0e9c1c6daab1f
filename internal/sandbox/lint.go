package sandbox

import (
	"fmt"
	"slices"
	"strings"

	"go.starlark.net/resolve"
	"go.starlark.net/starlark"
	"go.starlark.net/starlarkstruct"
	"go.starlark.net/syntax"
)

// lint finds at load the mistakes that would otherwise wait for a login, or never
// show at all. The file must have been resolved.
func (s *Script) lint(file *syntax.File, dialect Dialect, predeclared starlark.StringDict) (err error) {
	walk(file, func(node syntax.Node) {
		if problem := s.problemWith(node, dialect, predeclared); problem != "" && err == nil {
			err = fmt.Errorf("%s: %s", syntax.Start(node), problem)
		}
	})
	return err
}

func (s *Script) problemWith(node syntax.Node, dialect Dialect, predeclared starlark.StringDict) string {
	switch node := node.(type) {
	case *syntax.LoadStmt:
		return "load is not available; a script is one file, and its modules are there without it"
	case *syntax.ExprStmt:
		if call, ok := node.X.(*syntax.CallExpr); ok && slices.Contains(dialect.Verdicts, builtinName(call.Fn)) {
			return fmt.Sprintf("%[1]s(...) has no effect here; write return %[1]s(...)", builtinName(call.Fn))
		}
	case *syntax.DotExpr:
		if module, ok := predeclared[builtinName(node.X)].(*starlarkstruct.Module); ok && !module.Members.Has(node.Name.Name) {
			return fmt.Sprintf("%s has no %s; it has %s", module.Name, node.Name.Name, strings.Join(module.AttrNames(), ", "))
		}
	case *syntax.CallExpr:
		if builtinName(node.Fn) != "secret" || len(node.Args) != 1 {
			break
		}
		if name, ok := node.Args[0].(*syntax.Literal); ok && name.Token == syntax.STRING {
			if _, err := s.secret(name.Value.(string)); err != nil {
				return err.Error()
			}
		}
	}
	return ""
}

// builtinName returns the name of the built-in that an expression is, or "".
func builtinName(expr syntax.Expr) string {
	if ident, ok := expr.(*syntax.Ident); ok {
		if binding, ok := ident.Binding.(*resolve.Binding); ok && binding.Scope == resolve.Predeclared {
			return ident.Name
		}
	}
	return ""
}

// functionsOf returns the dialect's functions that a file defines. A function
// that nothing calls is an error: as a misspelt or indented hook, it would drop
// a rule in silence.
func (d Dialect) functionsOf(file *syntax.File, globals starlark.StringDict) (map[string]*starlark.Function, error) {
	used := map[*syntax.Ident]bool{} // by where each name is first bound
	var defined []*syntax.Ident
	walk(file, func(node syntax.Node) {
		switch node := node.(type) {
		case *syntax.DefStmt:
			defined = append(defined, node.Name)
		case *syntax.Ident:
			if binding, ok := node.Binding.(*resolve.Binding); ok && binding.First != node {
				used[binding.First] = true
			}
		}
	})

	functions := map[string]*starlark.Function{}
	for _, global := range file.Module.(*resolve.Module).Globals {
		name := global.First
		function, isFunction := globals[name.Name].(*starlark.Function)
		i := slices.IndexFunc(d.Functions, func(f Function) bool { return f.Name == name.Name })
		switch {
		case i >= 0 && (!isFunction || !takes(function, len(d.Functions[i].Params))):
			return nil, fmt.Errorf("%s: %s must be a function of the form %s", name.NamePos, name.Name, d.Functions[i])
		case i >= 0:
			functions[name.Name], used[name] = function, true
		case isFunction:
			defined = append(defined, name)
		}
	}
	for _, name := range defined {
		if !used[name.Binding.(*resolve.Binding).First] && !strings.HasPrefix(name.Name, "_") {
			return nil, fmt.Errorf("%s: nothing calls %s; Gatehouse calls these, if they are not indented: %s. "+
				"To keep an unused function, begin its name with _", name.NamePos, name.Name, d)
		}
	}
	if len(functions) == 0 {
		return nil, fmt.Errorf("%s: the script must define one of %s", file.Path, d)
	}
	return functions, nil
}

// takes reports whether a function can be called with n positional arguments.
func takes(function *starlark.Function, n int) bool {
	named := function.NumParams()
	for _, collects := range []bool{function.HasVarargs(), function.HasKwargs()} {
		if collects {
			named--
		}
	}
	positional := named - function.NumKwonlyParams()
	for i := min(n, positional); i < named; i++ {
		if function.ParamDefault(i) == nil {
			return false
		}
	}
	return positional >= n || function.HasVarargs()
}

func (f Function) String() string { return f.Name + "(" + strings.Join(f.Params, ", ") + ")" }

func (d Dialect) String() string {
	all := make([]string, len(d.Functions))
	for i, function := range d.Functions {
		all[i] = function.String()
	}
	return strings.Join(all, ", ")
}

func walk(root syntax.Node, visit func(syntax.Node)) {
	syntax.Walk(root, func(node syntax.Node) bool {
		if node != nil {
			visit(node)
		}
		return true
	})
}
