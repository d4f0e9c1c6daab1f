package secret

import (
	"errors"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
)

func TestSealedValueOpensOnlyUnderItsOwnKey(t *testing.T) {
	root := NewKey("material")
	sealed := root.For("ab", "c").Seal([]byte("value"))
	if got, err := root.For("ab", "c").Open(sealed); string(got) != "value" || err != nil {
		t.Fatalf("got %q, %v", got, err)
	}
	for _, other := range []Key{root, root.For("a", "bc"), root.For("abc"), NewKey("other").For("ab", "c")} {
		if _, err := other.Open(sealed); !errors.Is(err, ErrUnreadable) {
			t.Errorf("another key opened it: %v", err)
		}
	}
	for i := range sealed {
		altered := append([]byte{}, sealed...)
		altered[i] ^= 1
		for _, damaged := range [][]byte{altered, sealed[:i]} {
			if _, err := root.For("ab", "c").Open(damaged); err == nil {
				t.Fatalf("a value that was damaged at byte %d opened", i)
			}
		}
	}
}

func TestProductUsesNoGuessableRandomness(t *testing.T) {
	checked := 0
	err := filepath.WalkDir("../..", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") || strings.Contains(path, "testenv") {
			return err
		}
		var file *ast.File
		if file, err = parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly); err != nil {
			return err
		}
		checked++
		for _, imported := range file.Imports {
			if strings.HasPrefix(imported.Path.Value, `"math/rand`) {
				t.Errorf("%s imports %s", path, imported.Path.Value)
			}
		}
		return nil
	})
	if err != nil || checked < 50 {
		t.Errorf("checked %d files: %v", checked, err)
	}
}
