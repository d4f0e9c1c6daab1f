package portal

import (
	"os"
	"reflect"
	"strings"
	"testing"
)

// testdata/released-data.txt has a line for each page of the first release: its file,
// and the fields that its template could use, other than secrets. It is never edited.
func TestPagesKeepTheirReleasedFields(t *testing.T) {
	released, err := os.ReadFile("testdata/released-data.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(released)) {
		fields := strings.Fields(line)
		data := pageTypes[fields[0]]
		if fields[0] == layoutFile {
			data = reflect.TypeFor[view]()
		}
		for _, path := range fields[1:] {
			if !reaches(data, path) {
				t.Errorf("an operator's %s can no longer use %s", fields[0], path)
			}
		}
	}
}

// reaches reports whether a template can follow a path such as .Factors.Name, ranging
// over any list on the way. A method will do in place of a field.
func reaches(data reflect.Type, path string) bool {
	for name := range strings.SplitSeq(path[1:], ".") {
		for data != nil && (data.Kind() == reflect.Pointer || data.Kind() == reflect.Slice) {
			data = data.Elem()
		}
		if data == nil || data.Kind() != reflect.Struct {
			return false
		}
		if method, ok := data.MethodByName(name); ok {
			data = method.Type.Out(0)
		} else if field, ok := data.FieldByName(name); ok {
			data = field.Type
		} else {
			return false
		}
	}
	return true
}
