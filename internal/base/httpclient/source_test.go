package httpclient

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func TestNoOtherPackageBuildsAClient(t *testing.T) {
	const root = "../../.."
	exempt := []string{filepath.Join(root, "internal/base/httpclient"), filepath.Join(root, "internal/testenv"), filepath.Join(root, "internal/e2e")}
	files, read := token.NewFileSet(), 0
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (slices.Contains(exempt, path) || entry.Name() == "testdata" || path != root && entry.Name()[0] == '.'):
			return filepath.SkipDir
		case !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go"):
			return nil
		}
		file, err := parser.ParseFile(files, path, nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		read++
		for _, use := range clientsBuiltIn(file) {
			t.Errorf("%s: use httpclient.New in place of http.%s", files.Position(use.Pos()), use.Name)
		}
		return nil
	})
	if err != nil || read < 100 {
		t.Fatalf("read %d files of the product: %v", read, err)
	}
}

// clientsBuiltIn finds each use of net/http's default client, and each mention of a client
// or transport other than as a pointer type.
func clientsBuiltIn(file *ast.File) (uses []*ast.Ident) {
	name := ""
	for _, spec := range file.Imports {
		if path, _ := strconv.Unquote(spec.Path.Value); path == "net/http" {
			name = "http"
			if spec.Name != nil {
				name = spec.Name.Name
			}
		}
	}
	pointedTo := map[ast.Expr]bool{}
	for node := range ast.Preorder(file) {
		switch node := node.(type) {
		case *ast.StarExpr:
			pointedTo[node.X] = true
		case *ast.SelectorExpr:
			if pkg, ok := node.X.(*ast.Ident); !ok || pkg.Name != name {
				continue
			}
			isType := node.Sel.Name == "Client" || node.Sel.Name == "Transport"
			isDefault := slices.Contains([]string{"DefaultClient", "DefaultTransport", "Get", "Head", "Post", "PostForm"}, node.Sel.Name)
			if isDefault || isType && !pointedTo[node] {
				uses = append(uses, node.Sel)
			}
		}
	}
	return uses
}
