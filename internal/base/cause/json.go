package cause

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
)

// ExplainJSON rewords an error of [json.Decoder.Decode] or [json.Unmarshal]. It quotes
// nothing of the text but the name of a field.
func ExplainJSON(err error) error {
	if err == nil {
		return nil
	}
	syntax, isSyntax := errors.AsType[*json.SyntaxError](err)
	mismatch, isMismatch := errors.AsType[*json.UnmarshalTypeError](err)
	field, isUnknown := strings.CutPrefix(err.Error(), "json: unknown field ")
	switch {
	case errors.Is(err, io.EOF):
		return explained{"it is empty, and must be JSON", err}
	case errors.Is(err, io.ErrUnexpectedEOF):
		return explained{"the JSON stops before its end", err}
	case isSyntax:
		return explained{fmt.Sprintf("it is not valid JSON, from byte %d on", syntax.Offset), err}
	case isUnknown:
		return explained{"it has the unknown field " + field + "; correct the name, or leave the field out", err}
	case isMismatch:
		got, _, _ := strings.Cut(mismatch.Value, " ")
		subject := "it"
		if mismatch.Field != "" {
			subject = "the field " + lastJSONName(mismatch.Field)
		}
		return explained{fmt.Sprintf("%s has %s where %s belongs", subject, jsonKinds[got], kindOf(mismatch.Type)), err}
	}
	return err
}

// lastJSONName drops the outer parts of a path, which can be the names of Go's types.
func lastJSONName(path string) string { return path[strings.LastIndexByte(path, '.')+1:] }

var jsonKinds = map[string]string{"string": "a string", "number": "a number", "bool": "true or false", "array": "a list", "object": "an object"}

func kindOf(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice:
		return "a list"
	case reflect.Struct, reflect.Map:
		return "an object"
	}
	return "a whole number"
}
