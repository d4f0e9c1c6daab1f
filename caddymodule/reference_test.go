package caddymodule

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// optionNames finds the names that this package puts into a [syntax.Block], each with
// its place.
func optionNames(t *testing.T) map[string]token.Position {
	paths, err := filepath.Glob("*.go")
	if err != nil {
		t.Fatal(err)
	}
	files, names := token.NewFileSet(), map[string]token.Position{}
	note := func(key ast.Expr) {
		if literal, ok := key.(*ast.BasicLit); ok && literal.Kind == token.STRING {
			if name, _ := strconv.Unquote(literal.Value); name == strings.ToLower(name) {
				names[name] = files.Position(key.Pos())
			}
		}
	}
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(files, path, nil, 0)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.CompositeLit:
				if name, ok := node.Type.(*ast.SelectorExpr); ok && name.Sel.Name == "Block" {
					for _, pair := range node.Elts {
						note(pair.(*ast.KeyValueExpr).Key)
					}
				}
			case *ast.AssignStmt:
				for _, target := range node.Lhs {
					if index, ok := target.(*ast.IndexExpr); ok {
						note(index.Index)
					}
				}
			}
		}
	}
	return names
}

// The reference is directives.md and the pages that it links to. An option is in
// it if it begins some code in the first cell of a table's row.
func TestEveryOptionIsInTheReference(t *testing.T) {
	reference := readText(t, "../docs/directives.md")
	for _, link := range regexp.MustCompile(`\]\(([a-z-]+\.md)`).FindAllStringSubmatch(reference, -1) {
		reference += readText(t, "../docs/"+link[1])
	}
	documented := map[string]bool{}
	for _, cell := range regexp.MustCompile(`(?m)^\| (.*?) \|`).FindAllStringSubmatch(reference, -1) {
		for _, code := range regexp.MustCompile("`([a-z0-9_]+)[^`]*`").FindAllStringSubmatch(cell[1], -1) {
			documented[code[1]] = true
		}
	}
	names := optionNames(t)
	if len(names) < 150 {
		t.Fatalf("found only %d options; has the grammar changed its shape?", len(names))
	}
	for name, place := range names {
		if !documented[name] {
			t.Errorf("%s: the option %s has no row in the reference", place, name)
		}
	}
}

func TestEveryLinkInTheDocumentationLeadsSomewhere(t *testing.T) {
	link, heading, unlinkable := regexp.MustCompile(`\]\(([^):#]*)(#[^)]*)?\)`), regexp.MustCompile(`(?m)^#+ (.*)`), regexp.MustCompile(`[^\w -]`)
	for _, path := range documents(t) {
		for _, match := range link.FindAllStringSubmatch(readText(t, path), -1) {
			target := path
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(path), match[1])
			}
			found, _ := filepath.Glob(target)
			leads := len(found) == 1 && match[2] == ""
			if len(found) == 1 && match[2] != "" {
				for _, title := range heading.FindAllStringSubmatch(readText(t, target), -1) {
					leads = leads || match[2][1:] == strings.ReplaceAll(unlinkable.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-")
				}
			}
			if !leads {
				t.Errorf("%s: nothing is at %s%s", path, match[1], match[2])
			}
		}
	}
}
