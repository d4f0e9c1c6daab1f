package sandbox

import (
	"fmt"
	"strings"
	"testing"

	"go.starlark.net/starlarkstruct"
)

// A signature that had fallen behind its built-in would warn of a sound line, or miss a mistake.
func TestEachSignatureIsThatOfItsBuiltIn(t *testing.T) {
	for name, signature := range signatures {
		var all []string
		for param := range strings.FieldsSeq(signature) {
			all = append(all, strings.TrimSuffix(param, "?"))
			_, err := evaluate(t.Context(), t, Options{}, name+"(**{'"+all[len(all)-1]+"': None})", "")
			if err != nil && strings.Contains(err.Error(), "unexpected keyword") {
				t.Error(err)
			}
		}
		_, err := evaluate(t.Context(), t, Options{}, name+"(*[1] * 20)", "")
		wantError(t, err, fmt.Sprintf("want at most %d", len(all)))
	}
	for _, value := range builtins {
		if module, ok := value.(*starlarkstruct.Module); ok && module.Name != "log" && module.Name != "time" {
			for member := range module.Members {
				if _, ok := signatures[module.Name+"."+member]; !ok {
					t.Errorf("%s.%s has no signature", module.Name, member)
				}
			}
		}
	}
}
