package sms

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Success says which replies mean that a message was accepted. Every test that
// is set must pass.
type Success struct {
	// Status lists HTTP statuses from 200 to 299. Default: any of those.
	Status []int
	// Body must match somewhere in the reply.
	Body *regexp.Regexp
	// JSON lists values that the reply must hold. A name is a path with dots, in
	// which a number picks one element of an array and * means all, of one or more.
	JSON []Field
}

func (s Success) check() error {
	for _, status := range s.Status {
		if status/100 != 2 {
			return fmt.Errorf("success_status: %d is not a status from 200 to 299", status)
		}
	}
	for _, want := range s.JSON {
		if slices.Contains(strings.Split(want.Name, "."), "") {
			return fmt.Errorf("success_json: %q is not a path such as messages.*.status", want.Name)
		}
	}
	return nil
}

// shortNumber matches the only values of a reply that an error may quote. Three digits are
// enough for a gateway's status, and too few for a code or a phone number.
var shortNumber = regexp.MustCompile(`^-?[0-9]{1,3}$`)

func (s Success) judge(status int, body []byte) error {
	switch {
	case status/100 != 2:
		return fmt.Errorf("refused with HTTP %d", status)
	case len(s.Status) > 0 && !slices.Contains(s.Status, status):
		return fmt.Errorf("HTTP %d is not listed in success_status", status)
	case s.Body != nil && !s.Body.Match(body):
		return fmt.Errorf("the reply (HTTP %d) does not match success_body", status)
	}
	body = bytes.TrimPrefix(body, []byte("\ufeff"))
	for _, want := range s.JSON {
		found, err := valuesAt(body, strings.Split(want.Name, "."))
		if err != nil {
			return fmt.Errorf("the reply (HTTP %d) is not JSON with a value at %s", status, want.Name)
		}
		for _, value := range found {
			if value == want.Value {
				continue
			}
			if !shortNumber.MatchString(value) {
				value = "another value"
			}
			return fmt.Errorf("the reply (HTTP %d) has %s at %s, which fails success_json", status, value, want.Name)
		}
	}
	return nil
}

var errNoValue = errors.New("no value")

// valuesAt returns strings without their quotes, and other values as written.
func valuesAt(document json.RawMessage, path []string) ([]string, error) {
	if len(path) == 0 {
		text := string(document)
		if !strings.HasPrefix(text, `"`) {
			return []string{text}, nil
		}
		err := json.Unmarshal(document, &text)
		return []string{text}, err
	}
	var members map[string]json.RawMessage
	if json.Unmarshal(document, &members) == nil {
		if member, ok := members[path[0]]; ok {
			return valuesAt(member, path[1:])
		}
		return nil, errNoValue
	}
	var elements []json.RawMessage
	if err := json.Unmarshal(document, &elements); err != nil {
		return nil, err
	}
	var values []string
	for i, element := range elements {
		if path[0] != "*" && path[0] != strconv.Itoa(i) {
			continue
		}
		found, err := valuesAt(element, path[1:])
		if err != nil {
			return nil, err
		}
		values = append(values, found...)
	}
	if values == nil {
		return nil, errNoValue
	}
	return values, nil
}
