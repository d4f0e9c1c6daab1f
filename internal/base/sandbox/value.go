package sandbox

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	starlarkjson "go.starlark.net/lib/json"
	starlarktime "go.starlark.net/lib/time"
	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

const (
	maxValueBytes = 1 << 20
	maxValueDepth = 32
)

// CheckSize refuses a value that holds more than 1 MiB or is nested more than 32
// deep, as one that holds itself is.
func CheckSize(value starlark.Value) error {
	left := maxValueBytes
	return measure(value, &left, 0)
}

func measure(value starlark.Value, left *int, depth int) error {
	*left -= itemBytes + int(min(footprint(value), maxValueBytes))
	if *left < 0 {
		return fmt.Errorf("the value is larger than %d bytes", maxValueBytes)
	}
	if depth > maxValueDepth {
		return fmt.Errorf("the value is nested more than %d deep, or holds itself", maxValueDepth)
	}
	for _, part := range partsOf(value) {
		if err := measure(part, left, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func partsOf(value starlark.Value) (parts []starlark.Value) {
	switch value := value.(type) {
	case *Record:
		for _, field := range value.Fields {
			parts = append(parts, field)
		}
	case starlark.IterableMapping:
		for _, item := range value.Items() {
			parts = append(parts, item...)
		}
	case starlark.Sequence:
		parts = slices.Collect(starlark.Elements(value))
	}
	return parts
}

// holdsRawBytes reports whether JSON would alter a string in a value that passes [CheckSize].
func holdsRawBytes(value starlark.Value) bool {
	if text, ok := value.(starlark.String); ok {
		return !utf8.ValidString(string(text))
	}
	if record, ok := value.(*Record); ok {
		return slices.ContainsFunc(record.AttrNames(), func(name string) bool { return holdsRawBytes(record.Fields[name]) })
	}
	return slices.ContainsFunc(partsOf(value), holdsRawBytes)
}

// ToJSON encodes a value that passes [CheckSize].
func ToJSON(value starlark.Value) ([]byte, error) {
	if err := CheckSize(value); err != nil {
		return nil, err
	}
	if holdsRawBytes(value) {
		return nil, errors.New("a string is not UTF-8; encode bytes with base64 or hex first")
	}
	text, err := starlark.Call(new(starlark.Thread), starlarkjson.Module.Members["encode"], starlark.Tuple{value}, nil)
	if err != nil {
		return nil, err
	}
	return []byte(text.(starlark.String)), nil
}

// FromJSON decodes up to 1 MiB of JSON into values that a script may change.
func FromJSON(data []byte) (starlark.Value, error) {
	if len(data) > maxValueBytes {
		return nil, fmt.Errorf("the JSON is longer than %d bytes", maxValueBytes)
	}
	data = textfile.Decode(data)
	// Starlark's decoder would follow any depth of brackets; Go's stops at 10,000.
	if !json.Valid(data) && utf8.Valid(data) {
		return nil, errors.New("the text is not valid JSON")
	}
	if err := textfile.CheckJSON(data); err != nil {
		return nil, err
	}
	return starlark.Call(new(starlark.Thread), starlarkjson.Module.Members["decode"], starlark.Tuple{starlark.String(data)}, nil)
}

// List returns a new list of strings.
func List(texts []string) *starlark.List {
	values := make([]starlark.Value, len(texts))
	for i, text := range texts {
		values[i] = starlark.String(text)
	}
	return starlark.NewList(values)
}

// Dict returns a new dict of converted values, in the order of their names.
func Dict[T any, V starlark.Value](values map[string]T, convert func(T) V) *starlark.Dict {
	dict := starlark.NewDict(len(values))
	for _, name := range slices.Sorted(maps.Keys(values)) {
		_ = dict.SetKey(starlark.String(name), convert(values[name])) // a new dict takes any string
	}
	return dict
}

// Strings reads a list, tuple or set of strings.
func Strings(value starlark.Value) ([]string, error) {
	sequence, ok := value.(starlark.Sequence)
	if _, isMapping := value.(starlark.Mapping); !ok || isMapping {
		return nil, fmt.Errorf("got %s, want a list of strings", value.Type())
	}
	var texts []string
	for item := range starlark.Elements(sequence) {
		text, ok := item.(starlark.String)
		if !ok {
			return nil, fmt.Errorf("got a list that holds %s, want a list of strings", item.Type())
		}
		texts = append(texts, string(text))
	}
	return texts, nil
}

// Record is a value with named fields, for handing to a script.
type Record struct {
	// Name is what type() returns.
	Name   string
	Fields starlark.StringDict

	// Secret fields can be read by name, but str(), dir() and JSON leave them out.
	Secret []string

	// Writable fields can be assigned, with a value of any type.
	Writable []string

	frozen bool
}

// Type implements [starlark.Value].
func (r *Record) Type() string { return r.Name }

// Truth implements [starlark.Value].
func (r *Record) Truth() starlark.Bool { return true }

// Hash implements [starlark.Value].
func (r *Record) Hash() (uint32, error) { return 0, fmt.Errorf("unhashable type: %s", r.Name) }

// Freeze implements [starlark.Value].
func (r *Record) Freeze() {
	if !r.frozen {
		r.frozen = true
		r.Fields.Freeze()
	}
}

func (r *Record) String() string {
	// A script can put a record inside itself, and Go does not survive a full stack.
	if CheckSize(r) != nil {
		return r.Name + "(...)"
	}
	var fields []string
	for _, name := range r.AttrNames() {
		fields = append(fields, name+" = "+r.Fields[name].String())
	}
	return r.Name + "(" + strings.Join(fields, ", ") + ")"
}

// Attr implements [starlark.HasAttrs].
func (r *Record) Attr(name string) (starlark.Value, error) { return r.Fields[name], nil }

// AttrNames implements [starlark.HasAttrs]. Methods are left out too, so that a
// record can be encoded as JSON.
func (r *Record) AttrNames() []string {
	return slices.DeleteFunc(r.Fields.Keys(), func(name string) bool {
		_, isMethod := r.Fields[name].(*starlark.Builtin)
		return isMethod || slices.Contains(r.Secret, name)
	})
}

// MarshalJSON writes a time as text, which Starlark's encoder cannot. The record must have
// passed [CheckSize].
func (r *Record) MarshalJSON() ([]byte, error) {
	fields := starlark.NewDict(len(r.Fields))
	for _, name := range r.AttrNames() {
		value := r.Fields[name]
		if at, ok := value.(starlarktime.Time); ok {
			value = starlark.String(time.Time(at).UTC().Format(time.RFC3339))
		}
		_ = fields.SetKey(starlark.String(name), value) // a new dict takes any string
	}
	return ToJSON(fields)
}

// SetField implements [starlark.HasSetField].
func (r *Record) SetField(name string, value starlark.Value) error {
	switch {
	case !r.Fields.Has(name):
		return starlark.NoSuchAttrError(fmt.Sprintf("%s has no .%s field", r.Name, name))
	case r.frozen || !slices.Contains(r.Writable, name):
		return fmt.Errorf("%s.%s cannot be changed here", r.Name, name)
	}
	r.Fields[name] = value
	return nil
}
