package console

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

// field is one setting, bound to where its value is kept. A form and the page that
// shows the settings are both drawn from it.
type field struct {
	Name, Label, Hint string

	// Kind is text, lines, block, flag, one or many. The last two have Options.
	Kind    string
	Options []string
	Values  []string
	Invalid bool

	set func(typed []string) error
}

// Value returns what a control holds.
func (f *field) Value() string { return strings.Join(f.Values, "\n") }

// Has reports whether an option is picked.
func (f *field) Has(option string) bool { return slices.Contains(f.Values, option) }

// Rows returns a fitting height for a text area.
func (f *field) Rows() int { return min(2+strings.Count(f.Value(), "\n"), 12) }

func (f *field) hint(text string) *field {
	f.Hint = text
	return f
}

type fieldGroup struct {
	Title string

	// Folded is set for settings that few clients need.
	Folded bool
	Fields []*field
}

// Used reports whether any of the group's fields has a value.
func (g fieldGroup) Used() bool {
	return slices.ContainsFunc(g.Fields, func(f *field) bool { return len(f.Values) > 0 })
}

// readFields sets all values from a form. The fields keep what was typed, right or wrong.
func readFields(groups []fieldGroup, form url.Values) (first error) {
	for _, group := range groups {
		for _, f := range group.Fields {
			f.Values = present(form[f.Name]...)
			if f.Kind == "lines" {
				f.Values = lines(form.Get(f.Name))
			}
			if err := f.set(f.Values); err != nil && first == nil {
				f.Invalid, first = true, admin.InvalidError(fmt.Sprintf("%s: %v", f.Label, err))
			}
		}
	}
	return first
}

func present(texts ...string) (values []string) {
	for _, text := range texts {
		text = strings.TrimSpace(text)
		if text != "" {
			values = append(values, text)
		}
	}
	return values
}

// single makes a field of one value, which is set as "" if there is none.
func single(name, label, kind, value string, set func(string) error) *field {
	return &field{Name: name, Label: label, Kind: kind, Values: present(value), set: func(typed []string) error { return set(cmp.Or(typed...)) }}
}

func text[T ~string](name, label string, value *T) *field {
	return single(name, label, "text", string(*value), func(typed string) error {
		*value = T(typed)
		return nil
	})
}

func flag(name, label string, value *bool) *field {
	return single(name, label, "flag", map[bool]string{true: "true"}[*value], func(typed string) (err error) {
		*value, err = strconv.ParseBool(cmp.Or(typed, "false"))
		if err != nil {
			return errors.New("write true or false")
		}
		return nil
	})
}

func list(name, label string, values *[]string) *field {
	return &field{Name: name, Label: label, Kind: "lines", Values: *values, set: func(typed []string) error {
		*values = typed
		return nil
	}}
}

// choice offers options for a field. They take in its present values, or saving
// the form would drop one that the issuer no longer offers.
func choice(f *field, options ...string) *field {
	f.Kind, f.Options = map[string]string{"text": "one", "lines": "many"}[f.Kind], slices.Clone(options)
	for _, value := range f.Values {
		if !slices.Contains(f.Options, value) {
			f.Options = append(f.Options, value)
		}
	}
	return f
}

func length(name, label string, value *time.Duration) *field {
	return single(name, label, "text", admin.FormatLength(*value), func(typed string) (err error) {
		*value, err = admin.ParseLength(typed)
		return err
	})
}

func seconds(name, label string, value **uint32) *field {
	var shown string
	if *value != nil {
		shown = cmp.Or(admin.FormatLength(time.Duration(**value)*time.Second), "0s")
	}
	return single(name, label, "text", shown, func(typed string) error {
		age, err := admin.ParseLength(typed)
		*value = nil
		if err != nil || typed == "" {
			return err
		}
		if age < 0 || age.Seconds() > math.MaxUint32 {
			return errors.New("leave it empty for no limit")
		}
		*value = new(uint32(age.Seconds()))
		return nil
	})
}

func keySet(name, label string, value *json.RawMessage) *field {
	var shown bytes.Buffer
	_ = json.Indent(&shown, *value, "", "  ") // leaves it empty if there are no keys
	return single(name, label, "block", shown.String(), func(typed string) (err error) {
		*value = nil
		if typed != "" {
			*value, err = admin.KeySetIn([]byte(typed))
		}
		return err
	})
}
