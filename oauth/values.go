package oauth

import (
	"bytes"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"slices"
)

// Values are named values, each of which is anything that JSON can hold, but null.
type Values struct {
	members  map[string]json.RawMessage
	reserved []string
}

// Set sets a value, unless its name is one that the issuer keeps for itself.
func (v *Values) Set(name string, value any) error {
	if slices.Contains(v.reserved, name) {
		return fmt.Errorf("%s is the issuer's own", name)
	}
	encoded, err := encodeValue(name, value)
	if err != nil {
		return err
	}
	if v.members == nil {
		v.members = map[string]json.RawMessage{}
	}
	v.members[name] = encoded
	return nil
}

// Get returns a copy of a value: a string, a bool, a [json.Number], a []any or a
// map[string]any.
func (v *Values) Get(name string) (any, bool) {
	encoded, ok := v.members[name]
	return decodeValue(encoded), ok
}

// Remove removes a value.
func (v *Values) Remove(name string) error {
	if slices.Contains(v.reserved, name) {
		return fmt.Errorf("%s is the issuer's own", name)
	}
	delete(v.members, name)
	return nil
}

// All yields the values in the order of their names.
func (v *Values) All() iter.Seq2[string, any] {
	return func(yield func(string, any) bool) {
		for _, name := range slices.Sorted(maps.Keys(v.members)) {
			if value, ok := v.Get(name); ok && !yield(name, value) {
				return
			}
		}
	}
}

func encodeValue(name string, value any) (json.RawMessage, error) {
	if name == "" || len(name) > 255 || !isText(name) {
		return nil, fmt.Errorf("the name %q must be 1 to 255 bytes of text", name)
	}
	encoded, err := json.Marshal(value)
	if err != nil || string(encoded) == "null" {
		return nil, fmt.Errorf("the value of %s must be a string, a boolean, a number, a list or an object", name)
	}
	return encoded, nil
}

func decodeValue(encoded json.RawMessage) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(encoded))
	decoder.UseNumber()
	_ = decoder.Decode(&value) // fails only for no value
	return value
}
