package api

import (
	"flag"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"
	"golang.org/x/exp/apidiff"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const module = "github.com/gatehouse-auth/gatehouse"

var (
	release = flag.String("release", "", "record the public API as testdata/<release>.txtar")
	source  = flag.String("source", "../../..", "the checkout whose API is read")
)

func TestNoExportedNameOfAnyReleaseHasChangedIncompatibly(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txtar")
	if err != nil || len(files) == 0 {
		t.Fatalf("found no recorded release: %v", err)
	}
	current := compile(t)
	for _, file := range files {
		archive, err := txtar.ParseFile(file)
		must(t, err)
		for _, change := range current.changesSince(t, archive) {
			if !change.Compatible {
				t.Errorf("since %s: %s", file, change.Message)
			}
		}
	}
}

func TestRecordThisRelease(t *testing.T) {
	if *release == "" {
		t.Skip("writes a new release's API, when asked to with -release")
	}
	file := filepath.Join("testdata", *release+".txtar")
	if _, err := os.Stat(file); err == nil {
		t.Fatal("a release's API is never rewritten")
	}
	current := compile(t)
	archive := &txtar.Archive{Comment: []byte("The public API of a release, as TestRecordThisRelease wrote it. Never edit it.\n")}
	for _, pkg := range current.public {
		text, err := declarations(pkg)
		must(t, err)
		archive.Files = append(archive.Files, txtar.File{Name: strings.TrimPrefix(pkg.Path(), module+"/"), Data: text})
	}
	if changes := current.changesSince(t, archive); len(changes) > 0 {
		t.Fatalf("the record would differ from the API, so teach declarations these: %v", changes)
	}
	must(t, os.WriteFile(file, txtar.Format(archive), 0o644))
}

// checkout is the module as the compiler sees it.
type checkout struct {
	types.Importer
	public []*types.Package
}

// compile reads export data with the importer of the Go version that wrote it.
func compile(t *testing.T) checkout {
	testenv.Slow(t, "compiles the whole module")
	testenv.DependOnSources(t, *source)
	list := exec.CommandContext(t.Context(), "go", "list", "-export", "-deps", "-f", "{{if ne .Name `main`}}{{.ImportPath}} {{.Export}}{{end}}", "./...")
	list.Dir, list.Stderr = *source, os.Stderr
	listed, err := list.Output()
	must(t, err)
	exports := map[string]string{}
	for line := range strings.Lines(string(listed)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	c := checkout{Importer: importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(exports[path])
	})}
	for _, path := range slices.Sorted(maps.Keys(exports)) {
		if strings.HasPrefix(path, module+"/") && !isInternal(path) {
			pkg, err := c.Import(path)
			must(t, err)
			c.public = append(c.public, pkg)
		}
	}
	return c
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

func (c checkout) changesSince(t *testing.T, archive *txtar.Archive) []apidiff.Change {
	var changes []apidiff.Change
	for _, file := range archive.Files {
		path := module + "/" + file.Name
		i := slices.IndexFunc(c.public, func(pkg *types.Package) bool { return pkg.Path() == path })
		if i < 0 {
			changes = append(changes, apidiff.Change{Message: file.Name + ": removed"})
			continue
		}
		recorded, err := c.typeCheck(path, file.Data)
		if err != nil {
			t.Errorf("the recorded API of %s names something that is gone: %v", file.Name, err)
			continue
		}
		for _, change := range apidiff.Changes(recorded, c.public[i]).Changes {
			change.Message = fmt.Sprintf("%s: %s", file.Name, change.Message)
			changes = append(changes, change)
		}
	}
	return changes
}

// typeCheck takes what a recorded package imports from the checkout. Each public
// package among those is compared with its own record.
func (c checkout) typeCheck(path string, text []byte) (*types.Package, error) {
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, path, text, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	config := types.Config{Importer: c.Importer, IgnoreFuncBodies: true}
	return config.Check(path, positions, []*ast.File{file}, nil)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
