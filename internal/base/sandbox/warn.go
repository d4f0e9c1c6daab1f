package sandbox

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"
)

// signatures are the parameters of the common built-ins, in the form of [Dialect.Signatures].
var signatures = map[string]string{
	"secret": "name", "json.encode": "value", "json.decode": "text default?", "url.escape": "data", "net.contains": "network address",
	"crypto.sha1": "data", "crypto.sha256": "data", "crypto.sha512": "data", "crypto.hmac": "key data algorithm?", "crypto.equal": "a b",
	"crypto.random": "", "crypto.hash_password": "password", "crypto.check_password": "hash password",
	"base64.encode": "data", "base64.encode_url": "data", "base64.decode": "data", "hex.encode": "data", "hex.decode": "data",
	"http.get": httpSignature, "http.post": httpSignature, "http.put": httpSignature, "http.patch": httpSignature, "http.delete": httpSignature,
	"store.get": "key default?", "store.set": "key value ttl?", "store.increment": "key by? ttl?", "store.delete": "key",
}

const httpSignature = "url query? headers? json? form? body? timeout? required?"

// Literal is a string that is written out as an argument.
type Literal struct {
	Position syntax.Position
	Text     string
}

// Warnings lists the lines that are sure to fail if they run. They do not stop the file from
// loading, because it may have worked so far without reaching them.
func (s *Script) Warnings() []string { return slices.Clone(s.warnings) }

// Literals returns the strings that the file gives to a parameter of a built-in, such as
// "use" and "backend".
func (s *Script) Literals(builtin, parameter string) []Literal {
	return s.literals[builtin+" "+parameter]
}

// reviewer finds a file's warnings. The file must have been resolved.
type reviewer struct {
	*Script
	dialect Dialect
	params  map[*syntax.Ident]string
	defs    map[*syntax.Ident]*syntax.DefStmt
}

func (s *Script) review(file *syntax.File, dialect Dialect) {
	r := reviewer{s, dialect, dialect.paramsOf(file), map[*syntax.Ident]*syntax.DefStmt{}}
	s.literals = map[string][]Literal{}
	for _, statement := range file.Stmts {
		if def, ok := statement.(*syntax.DefStmt); ok {
			r.defs[origin(def.Name)] = def // a global is bound only once
			r.function(def)
		}
	}
	walk(file, func(node syntax.Node) {
		switch node := node.(type) {
		case *syntax.CallExpr:
			r.warn(node, r.call(node))
		case *syntax.DotExpr:
			if owner := r.nameOf(node.X); strings.Contains(owner, ".") && dialect.Fields[owner] != nil && !slices.Contains(dialect.Fields[owner], node.Name.Name) {
				r.warn(node, fmt.Errorf("%s has no %s; it has %s", owner, node.Name.Name, strings.Join(dialect.Fields[owner], ", ")))
			}
		}
	})
}

func (r reviewer) warn(node syntax.Node, err error) {
	if err != nil {
		r.warnings = append(r.warnings, fmt.Sprintf("%s: %v", syntax.Start(node), err))
	}
}

// nameOf returns the dialect's name for an expression, such as http.get or request.page, or "".
func (r reviewer) nameOf(expr syntax.Expr) string {
	if dot, ok := expr.(*syntax.DotExpr); ok {
		if owner := r.nameOf(dot.X); owner != "" {
			return owner + "." + dot.Name.Name
		}
		return ""
	}
	return builtinName(expr) + r.params[origin(expr)]
}

// function checks what one of the dialect's functions returns, assigns and calls.
func (r reviewer) function(def *syntax.DefStmt) {
	i := slices.IndexFunc(r.dialect.Functions, func(f Function) bool { return f.Name == def.Name.Name })
	if i < 0 {
		return
	}
	f := r.dialect.Functions[i]
	for at, param := range def.Params {
		if name, ok := param.(*syntax.Ident); ok && slices.Contains(f.Params, name.Name) && slices.Index(f.Params, name.Name) != at {
			r.warn(param, fmt.Errorf("%s is in the wrong place; write %s", name.Name, f))
		}
	}
	syntax.Walk(def, func(node syntax.Node) bool {
		switch node := node.(type) {
		case *syntax.DefStmt:
			return node == def // an inner function may return anything
		case *syntax.ReturnStmt:
			r.warn(node, r.result(f, node.Result))
		case *syntax.AssignStmt:
			if name := r.nameOf(node.LHS); strings.Contains(name, ".") && !slices.Contains(f.Writable, name) {
				r.warn(node, fmt.Errorf("%s cannot be assigned in %s", name, f.Name))
			}
		case *syntax.CallExpr:
			if name := r.nameOf(node.Fn); slices.Contains(f.Lacks, name) {
				r.warn(node, fmt.Errorf("%s is not available in %s", name, f.Name))
			}
		}
		return true
	})
}

func (r reviewer) result(f Function, result syntax.Expr) error {
	var got string
	switch result := result.(type) {
	case *syntax.Ident:
		if result.Name == "True" || result.Name == "False" {
			got = result.Name
		}
	case *syntax.CallExpr:
		if name := builtinName(result.Fn); slices.Contains(r.dialect.Verdicts, name) && !slices.Contains(f.Verdicts, name) {
			got = name + "(...)"
		}
	}
	if got == "" {
		return nil
	}
	return fmt.Errorf("%s cannot return %s; its verdicts are %s", f.Name, got, strings.Join(f.Verdicts, ", "))
}

// call checks the arguments of a call to a built-in, or to one of the file's own functions.
func (r reviewer) call(call *syntax.CallExpr) error {
	name := r.nameOf(call.Fn)
	signature, known := r.dialect.Signatures[name]
	if !known {
		signature, known = signatures[name]
	}
	if def := r.defs[origin(call.Fn)]; def != nil {
		name = def.Name.Name
		signature, known = signatureOf(def)
	}
	if !known {
		return nil
	}
	args, err := bind(call, strings.Fields(signature))
	if err != nil {
		return fmt.Errorf("%s %w", name, err)
	}
	for _, arg := range args {
		literal, _ := arg.value.(*syntax.Literal)
		if literal == nil || r.defs[origin(call.Fn)] != nil {
			continue
		}
		if text, ok := literal.Value.(string); ok {
			r.literals[name+" "+arg.parameter] = append(r.literals[name+" "+arg.parameter], Literal{literal.TokenPos, text})
		}
		r.warn(literal, r.literal(name, arg.parameter, literal))
	}
	return nil
}

// signatureOf is false for a function that collects its arguments.
func signatureOf(def *syntax.DefStmt) (signature string, _ bool) {
	for _, param := range def.Params {
		switch param := param.(type) {
		case *syntax.Ident:
			signature += " " + param.Name
		case *syntax.BinaryExpr:
			signature += " " + param.X.(*syntax.Ident).Name + "?"
		default:
			return "", false
		}
	}
	return signature, true
}

type argument struct {
	parameter string
	value     syntax.Expr
}

// bind matches a call's arguments with parameters, as running it would.
func bind(call *syntax.CallExpr, params []string) (args []argument, _ error) {
	names := make([]string, len(params))
	for i, param := range params {
		names[i] = strings.TrimSuffix(param, "?")
	}
	isGiven := func(name string) bool {
		return slices.ContainsFunc(args, func(a argument) bool { return a.parameter == name })
	}
	complete := true
	for i, arg := range call.Args {
		keyword, _ := arg.(*syntax.BinaryExpr)
		spread, _ := arg.(*syntax.UnaryExpr)
		switch {
		case spread != nil && (spread.Op == syntax.STAR || spread.Op == syntax.STARSTAR):
			complete = false
		case keyword != nil && keyword.Op == syntax.EQ:
			name := keyword.X.(*syntax.Ident).Name
			if !slices.Contains(names, name) {
				return nil, fmt.Errorf("has no parameter %s; it takes (%s)", name, strings.Join(names, ", "))
			} else if isGiven(name) {
				return nil, fmt.Errorf("is given %s twice", name)
			}
			args = append(args, argument{name, keyword.Y})
		case i >= len(names):
			return nil, fmt.Errorf("is given too many arguments; it takes (%s)", strings.Join(names, ", "))
		default:
			args = append(args, argument{names[i], arg})
		}
	}
	for _, param := range params {
		if complete && !strings.HasSuffix(param, "?") && !isGiven(param) {
			return nil, fmt.Errorf("needs the argument %s", param)
		}
	}
	return args, nil
}

// literal checks an argument of a common built-in that is written out.
func (r reviewer) literal(builtin, parameter string, literal *syntax.Literal) (err error) {
	text, isText := literal.Value.(string)
	switch {
	case parameter == "ttl", parameter == "timeout":
		err = new(span).Unpack(starlark.String(text))
	case !isText:
	case builtin == "secret":
		_, err = r.secret(text)
	case parameter == "algorithm" && digests[text] == nil:
		err = errAlgorithm(text)
	case parameter == "network":
		_, err = parseNetwork(text)
	case parameter == "url":
		address, invalid := url.Parse(text)
		if invalid != nil || address.Host == "" {
			return errors.New("the URL must begin with https://")
		}
		err = r.web.checkOrigin(originOf(address))
	}
	return err
}
