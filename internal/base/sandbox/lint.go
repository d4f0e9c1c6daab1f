package sandbox

import (
	"errors"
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
func (s *Script) lint(file *syntax.File, dialect Dialect, predeclared starlark.StringDict) error {
	params := dialect.paramsOf(file)
	for _, node := range nodesOf(file) {
		var err error
		switch node := node.(type) {
		case *syntax.LoadStmt:
			err = errors.New("load is not available; a script is one file, and its modules are there without it")
		case *syntax.CallExpr:
			err = s.lintCall(node, dialect)
		case *syntax.DotExpr:
			owner := params[origin(node.X)]
			members := dialect.Fields[owner]
			if module, ok := predeclared[builtinName(node.X)].(*starlarkstruct.Module); ok {
				owner, members = module.Name, module.AttrNames()
			}
			if members != nil && !slices.Contains(members, node.Name.Name) {
				err = fmt.Errorf("%s has no %s; it has %s", owner, node.Name.Name, strings.Join(members, ", "))
			}
		}
		if err != nil {
			return fmt.Errorf("%s: %w", syntax.Start(node), err)
		}
	}
	return nil
}

func (s *Script) lintCall(call *syntax.CallExpr, dialect Dialect) (err error) {
	if len(call.Args) == 0 {
		return nil
	}
	name := builtinName(call.Fn)
	switch first := call.Args[0].(type) {
	case *syntax.CallExpr:
		if inner := builtinName(first.Fn); name == discardName && slices.Contains(dialect.Verdicts, inner) {
			err = fmt.Errorf("%[1]s(...) has no effect here; write return %[1]s(...)", inner)
		}
	case *syntax.Literal:
		if text, ok := first.Value.(string); ok && name == "secret" {
			_, err = s.secret(text)
		} else if check := dialect.Literals[name]; ok && check != nil {
			err = check(text)
		}
	}
	return err
}

// paramsOf returns the dialect's names for the parameters of its functions,
// except those that the file gives another value.
func (d Dialect) paramsOf(file *syntax.File) map[*syntax.Ident]string {
	params := map[*syntax.Ident]string{}
	for _, statement := range file.Stmts {
		def, ok := statement.(*syntax.DefStmt)
		for _, function := range d.Functions {
			if !ok || def.Name.Name != function.Name || len(def.Params) != len(function.Params) {
				continue
			}
			for i, param := range def.Params {
				params[origin(param)] = function.Params[i]
			}
		}
	}
	delete(params, nil)
	for _, node := range nodesOf(file) {
		var target syntax.Expr
		switch node := node.(type) {
		case *syntax.AssignStmt:
			target = node.LHS
		case *syntax.ForStmt:
			target = node.Vars
		}
		if _, isField := target.(*syntax.DotExpr); target != nil && !isField {
			walk(target, func(part syntax.Node) { delete(params, origin(part)) })
		}
	}
	return params
}

// origin returns where the variable that a node names is first bound, or nil.
func origin(node syntax.Node) *syntax.Ident {
	if ident, ok := node.(*syntax.Ident); ok {
		if binding, ok := ident.Binding.(*resolve.Binding); ok {
			return binding.First
		}
	}
	return nil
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
			if origin(node) != node {
				used[origin(node)] = true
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
		if !used[origin(name)] && !strings.HasPrefix(name.Name, "_") {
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

// nodesOf lists a file's nodes, so that the tree can be changed meanwhile.
func nodesOf(file *syntax.File) (nodes []syntax.Node) {
	walk(file, func(node syntax.Node) { nodes = append(nodes, node) })
	return nodes
}
