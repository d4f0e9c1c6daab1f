package messages

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// use is one place in the product that names a message.
type use struct {
	where, id string
	names     []string // of its data
	asEnglish bool
}

var (
	templateUse  = regexp.MustCompile(`(?:\{\{-? ?|\()t "([^"]*)"`)
	templateName = regexp.MustCompile(`"([A-Z]\w*)"`)
	placeholder  = regexp.MustCompile(`\{\{\.(\w+)\}\}`)
)

func findUses(t *testing.T) (uses []use) {
	for name, content := range sources(t) {
		uses = append(uses, usesInTemplate(name, string(content))...)
		if path.Ext(name) == ".go" {
			uses = append(uses, usesInGo(t, name, content)...)
		}
	}
	return uses
}

// sources returns the module's templates and Go files, other than tests, by their paths.
func sources(t *testing.T) map[string][]byte {
	found := map[string][]byte{}
	module := os.DirFS("../../..")
	err := fs.WalkDir(module, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && slices.Contains([]string{".git", "testdata", "examples", "messages", "testenv"}, entry.Name()) {
			return fs.SkipDir
		}
		if kind := path.Ext(name); kind != ".go" && kind != ".html" || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		found[name], err = fs.ReadFile(module, name)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

func usesInTemplate(name, text string) (uses []use) {
	for _, at := range templateUse.FindAllStringSubmatchIndex(text, -1) {
		u := use{where: name, id: text[at[2]:at[3]]}
		action, _, _ := strings.Cut(text[at[1]:], "}}")
		for _, match := range templateName.FindAllStringSubmatch(action, -1) {
			u.names = append(u.names, match[1])
		}
		uses = append(uses, u)
	}
	return uses
}

// usesInGo finds messages.New, messages.English, and any method Text whose
// first argument is a literal with a dot in it.
func usesInGo(t *testing.T, name string, content []byte) (uses []use) {
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, name, content, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	for node := range ast.Preorder(file) {
		call, ok := node.(*ast.CallExpr)
		if !ok || len(call.Args) == 0 {
			continue
		}
		function, ok := call.Fun.(*ast.SelectorExpr)
		if !ok {
			continue
		}
		owner, _ := function.X.(*ast.Ident)
		u := use{where: positions.Position(call.Pos()).String(), id: literal(call.Args[0]), asEnglish: function.Sel.Name == "English"}
		ours := owner != nil && owner.Name == "messages" && (function.Sel.Name == "New" || u.asEnglish)
		if !ours && (function.Sel.Name != "Text" || !strings.Contains(u.id, ".")) {
			continue
		}
		for i := 1; i < len(call.Args); i += 2 {
			u.names = append(u.names, literal(call.Args[i]))
		}
		uses = append(uses, u)
	}
	return uses
}

func literal(expression ast.Expr) (text string) {
	if lit, ok := expression.(*ast.BasicLit); ok {
		text, _ = strconv.Unquote(lit.Value)
	}
	return text
}

func TestCatalogueAndCodeNameTheSameMessages(t *testing.T) {
	needs, used := map[string][]string{}, map[string]bool{}
	for _, entry := range Entries() {
		needs[entry.ID] = nil
		for _, match := range placeholder.FindAllStringSubmatch(entry.One+entry.Other, -1) {
			needs[entry.ID] = append(needs[entry.ID], match[1])
		}
	}
	for _, u := range findUses(t) {
		used[u.id] = true
		needed, known := needs[u.id]
		if !known {
			t.Errorf("%s: en.toml has no entry %q; an id must be written out as a literal", u.where, u.id)
			continue
		}
		for _, name := range needed {
			if !slices.Contains(u.names, name) {
				t.Errorf("%s: %s needs the data %s", u.where, u.id, name)
			}
		}
		if u.asEnglish && Recognize(English(u.id, countKey, 8)).id != u.id {
			t.Errorf("%s: %s cannot be recognized from its English: another entry has that text, or it has data other than a Count", u.where, u.id)
		}
	}
	for id := range needs {
		if !used[id] {
			t.Errorf("nothing uses the entry %s", id)
		}
	}
}

func TestEntriesHoldOnlyTextAndData(t *testing.T) {
	for _, entry := range Entries() {
		if text := placeholder.ReplaceAllString(entry.One+entry.Other, ""); entry.Other == "" || strings.ContainsAny(text, "<>&{}") {
			t.Errorf("%s is empty, or holds markup or an action other than {{.Name}}", entry.ID)
		}
		if strings.Contains(entry.Other, "{{.Count}}") && entry.One == "" {
			t.Errorf("%s has a Count, and so needs the forms one and other", entry.ID)
		}
	}
}

// This finds sentences in branches that no test of the pages reaches.
func TestPackagesThatSpeakToUsersHoldNoSentences(t *testing.T) {
	speaksToUsers := regexp.MustCompile(`^(internal/(auth|core|web/gate|web/portal)|delegate|ldapbackend|oauth|twofactor)/.*\.go$`)
	sentence := regexp.MustCompile(`^[A-Z][a-z]* .*[.?]$`)
	for name, content := range sources(t) {
		// A remote backend's handler answers other servers, not users.
		if !speaksToUsers.MatchString(name) || name == "delegate/remote/handler.go" {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, content, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			if lit, ok := node.(*ast.BasicLit); ok && sentence.MatchString(literal(lit)) {
				t.Errorf("%s holds %s, which belongs in en.toml", name, lit.Value)
			}
		}
	}
}
