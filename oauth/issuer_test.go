package oauth_test

import (
	"reflect"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// A part that was given no key would still work, and seal with a key that anyone knows.
func TestEveryPartOfTheIssuerHasItsKeyAndItsOtherParts(t *testing.T) {
	whole := reflect.ValueOf(newRig(t).Issuer).Elem()
	var check func(part reflect.Value)
	check = func(part reflect.Value) {
		for field, value := range part.Fields() {
			pointer := field.Type.Kind() == reflect.Pointer
			switch {
			case value.IsZero() && (pointer || field.Type == reflect.TypeFor[secret.Key]()):
				t.Errorf("%s has no %s; set it in addParts", part.Type(), field.Name)
			case pointer && !field.Anonymous && field.Type.Elem().PkgPath() == whole.Type().PkgPath():
				check(value.Elem())
			}
		}
	}
	check(whole)
}
