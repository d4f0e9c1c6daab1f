package secret

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// productFiles parses all that is not for tests, by its path in the repository.
func productFiles(t *testing.T) map[string]*ast.File {
	const root = "../../../"
	files := map[string]*ast.File{}
	forTests := regexp.MustCompile(`_test\.go$|testenv|providertest|delegatetest`)
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, ".go") && !forTests.MatchString(path) {
			files[strings.TrimPrefix(filepath.ToSlash(path), root)], err = parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		}
		return err
	})
	if err != nil || len(files) < 50 {
		t.Fatalf("read %d files: %v", len(files), err)
	}
	return files
}

func TestProductUsesNoGuessableRandomness(t *testing.T) {
	for path, file := range productFiles(t) {
		for _, imported := range file.Imports {
			if strings.HasPrefix(imported.Path.Value, `"math/rand`) {
				t.Errorf("%s imports %s", path, imported.Path.Value)
			}
		}
	}
}

// hasty returns the comparisons of two variables that stop at the first difference.
func hasty(within ast.Node) (pairs [][2]string) {
	fixed := regexp.MustCompile(`^(nil|true|false|-?\d.*|["'].*|(len|cap)\(.*)$`)
	equality := regexp.MustCompile(`^(bytes|strings|slices|reflect|cmp)\.(Equal|EqualFold|Compare|DeepEqual|HasPrefix)$`)
	ast.Inspect(within, func(node ast.Node) bool {
		var operands []ast.Expr
		if binary, ok := node.(*ast.BinaryExpr); ok && (binary.Op == token.EQL || binary.Op == token.NEQ) {
			operands = []ast.Expr{binary.X, binary.Y}
		} else if call, ok := node.(*ast.CallExpr); ok && equality.MatchString(types.ExprString(call.Fun)) {
			operands = call.Args
		}
		if len(operands) == 2 {
			if pair := [2]string{types.ExprString(operands[0]), types.ExprString(operands[1])}; !slices.ContainsFunc(pair[:], fixed.MatchString) {
				pairs = append(pairs, pair)
			}
		}
		return true
	})
	return pairs
}

func calls(within ast.Node, names *regexp.Regexp) (found bool) {
	ast.Inspect(within, func(node ast.Node) bool {
		call, ok := node.(*ast.CallExpr)
		found = found || ok && names.MatchString(types.ExprString(call.Fun))
		return !found
	})
	return found
}

// Timing is too noisy to test, so this reads the source.
func TestSecretsAreComparedInConstantTime(t *testing.T) {
	files := productFiles(t)
	primitive := regexp.MustCompile(`^(subtle\.ConstantTimeCompare|hmac\.Equal)$`)
	for _, path := range []string{
		"internal/base/secret/token.go", "internal/base/password/foreign.go", "internal/base/sandbox/crypto.go", "delegate/remote/key.go",
	} {
		if files[path] == nil || !calls(files[path], primitive) && !calls(files[path], regexp.MustCompile(`^secret\.Equal$`)) {
			t.Errorf("%s no longer compares in constant time", path)
		}
	}

	secretive := regexp.MustCompile(`(?i)(secret|password|token|tag|verifier|challenge|hash|digest|mac|nonce|signature|\.state|\.bind|\.browser|cookie)(\(.*\))?$`)
	// These are kinds and reasons whose names end in such a word.
	constant := regexp.MustCompile(`^(delegate|login|account|ldap|revocation|syntax)\.[A-Z]|^(Ask\w+|\w+Token|weakPassword|changePassword)$`)
	harmless := [][2]string{
		{"string(typed)", "password"},                                 // typed twice at a terminal
		{"newPassword", "attempt.Password"},                           // both from the same form
		{"other.Key.Secret", "member.Key.Secret"},                     // both from the configuration
		{"f.ValidatedRoles", "az.roleHashesOf(&login.User).digest()"}, // both from the server
	}
	for path, file := range files {
		for _, pair := range hasty(file) {
			if slices.ContainsFunc(pair[:], secretive.MatchString) && !slices.ContainsFunc(pair[:], constant.MatchString) && !slices.Contains(harmless, pair) {
				t.Errorf("%s compares %s with %s; use secret.Equal", path, pair[0], pair[1])
			}
		}
		for _, declared := range file.Decls {
			if function, ok := declared.(*ast.FuncDecl); ok && calls(function, primitive) && len(hasty(function)) > 0 {
				t.Errorf("%s: %s also compares %q, which may cut it short", path, function.Name, hasty(function))
			}
		}
	}
}
